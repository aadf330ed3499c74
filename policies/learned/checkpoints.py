"""What a training run keeps: its best model, a checkpoint to resume from, and logs."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from stable_baselines3.common.logger import configure

from lsoc_env.base.arrays import digest
from lsoc_env.base.errors import InputError
from lsoc_env.base.identity import agrees, identity
from lsoc_env.model.problem import Problem
from policies.learned.saved import restore, save
from policies.options import Training


class Progress(NamedTuple):
    steps: int
    validation_f: float
    best_f: float


class Checkpoints:
    def __init__(
        self,
        folder: Path,
        problems: Sequence[Problem],
        settings: Training,
        network: torch.nn.Module,
        optimizer: torch.optim.Optimizer,
        validate: Callable[[], float],
        keeps_latest: bool = False,
    ) -> None:
        """The model is the best on `validate`, unless that is too rough and it `keeps_latest`."""
        self._keeps_latest = keeps_latest
        self._folder, self._network, self._optimizer = folder, network, optimizer
        self._validate, self._best = validate, -math.inf
        keys = [problem.key for problem in problems]
        key = keys[0] if len(keys) == 1 else digest(*keys)
        self._about: dict[str, Any] = {
            "problem": key,
            "identity": identity(*problems),
            "settings": settings.model_dump(exclude={"steps", "threads"}),
        }
        self.logger = configure(str(folder / "tensorboard"), ["tensorboard"])

    def save(self, steps: int) -> Progress:
        score, about = self._validate(), self._about | {"steps": steps}
        self.logger.record("validation/F", score)
        self.logger.dump(steps)
        is_kept, self._best = self._keeps_latest or score > self._best, max(score, self._best)
        if is_kept:
            save(self._folder / "model.zip", self._network, about | {"validation_f": score})
        about |= {"best_f": self._best}
        save(self._folder / "checkpoint.zip", self._network, about, self._optimizer)
        return Progress(steps, score, self._best)

    def resume(self) -> Progress:
        stored = restore(self._folder / "checkpoint.zip", self._network, self._optimizer)
        ours = self._about
        if stored.get("settings") != ours["settings"] or not (
            stored.get("problem") == ours["problem"]
            or agrees(stored.get("identity"), ours["identity"], self._folder)
        ):
            raise InputError(
                f"{self._folder}: was trained on another task, or with {stored.get('settings')}"
            )
        self._best = stored["best_f"]
        return Progress(stored["steps"], self._validate(), self._best)

    def close(self) -> None:
        self.logger.close()
