"""The loop that all trainers share: learn, validate, and keep a model, a checkpoint and logs."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import torch
from stable_baselines3.common.logger import Logger, configure

from lsoc_env.base.arrays import Array, digest
from lsoc_env.base.errors import InputError
from lsoc_env.base.identity import agrees, identity
from lsoc_env.model.problem import Problem
from lsoc_env.task.presets import SEEDS
from policies.learned.saved import restore, save
from policies.options import Training
from policies.policy import Policy


class Progress(NamedTuple):
    steps: int
    validation_f: float
    best_f: float


class Trainer(NamedTuple):
    """What an algorithm brings to a run."""

    network: torch.nn.Module
    optimizer: torch.optim.Optimizer
    # From the steps so far to those after one more round. A round is seeded by where it begins, so
    # that a resumed run ends as an unbroken one does.
    learn: Callable[[int], int]
    player: Callable[[Problem], Any]  # the network as it stands, as a batched policy in this city
    validation_episodes: int
    leg: int = 1  # a round that ends on a multiple of so many steps is followed by a checkpoint
    clone: Callable[[], None] | None = None
    keeps_latest: bool = False  # as the model, where validation is too rough to choose the best


@dataclass
class Run:
    """Trains on the `problems` in turn, and validates on those `held_out`."""

    problems: Sequence[Problem]
    held_out: Sequence[Problem]
    settings: Training
    folder: Path
    resume: bool
    teacher: Callable[[Problem], Policy]  # builds the policy to clone

    def __post_init__(self) -> None:
        torch.set_num_threads(self.settings.threads)

    @cached_property
    def logger(self) -> Logger:
        return configure(str(self.folder / "tensorboard"), ["tensorboard"])

    def lessons(self, rng: np.random.Generator) -> Iterator[tuple[Problem, Policy, Array]]:
        """The training seeds on which to watch the teacher, dealt out to the cities."""
        seeds = rng.integers(len(SEEDS["train"]), size=self.settings.clone_episodes)
        for number, problem in enumerate(self.problems[: len(seeds)]):
            yield problem, self.teacher(problem), seeds[number :: len(self.problems)]

    def legs(self, trainer: Trainer) -> Iterator[Progress]:
        """After each leg, write `checkpoint.zip`, and `model.zip` if it is the best so far."""
        keys = [problem.key for problem in self.problems]
        about = {
            "problem": keys[0] if len(keys) == 1 else digest(*keys),
            "identity": identity(*self.problems),
            "settings": self.settings.model_dump(exclude={"steps", "threads"}),
        }
        steps, reached = 0, Progress(0, -math.inf, -math.inf)
        if self.resume:
            yield (reached := self._resume(trainer, about))
            steps = reached.steps
        elif self.settings.clone and trainer.clone:
            trainer.clone()
            yield (reached := self._save(trainer, about, steps, reached.best_f))
        while steps < self.settings.steps:
            steps = trainer.learn(steps)
            if steps % trainer.leg == 0 or steps >= self.settings.steps:
                yield (reached := self._save(trainer, about, steps, reached.best_f))
        self.logger.close()

    def _save(self, trainer: Trainer, about: dict[str, Any], steps: int, best: float) -> Progress:
        score, about = self._validate(trainer), about | {"steps": steps}
        self.logger.record("validation/F", score)
        self.logger.dump(steps)
        if trainer.keeps_latest or score > best:
            save(self.folder / "model.zip", trainer.network, about | {"validation_f": score})
        about["best_f"] = max(score, best)
        save(self.folder / "checkpoint.zip", trainer.network, about, trainer.optimizer)
        return Progress(steps, score, about["best_f"])

    def _resume(self, trainer: Trainer, ours: dict[str, Any]) -> Progress:
        stored = restore(self.folder / "checkpoint.zip", trainer.network, trainer.optimizer)
        if stored.get("settings") != ours["settings"] or not (
            stored.get("problem") == ours["problem"]
            or agrees(stored.get("identity"), ours["identity"], self.folder)
        ):
            raise InputError(
                f"{self.folder}: was trained on another task, or with {stored.get('settings')}"
            )
        return Progress(stored["steps"], self._validate(trainer), stored["best_f"])

    def _validate(self, trainer: Trainer) -> float:
        count, total = max(trainer.validation_episodes // len(self.held_out), 1), 0.0
        for number, problem in enumerate(self.held_out):
            envs, policy = envs_of(problem, count), trainer.player(problem)
            seen = envs.reset(seed=SEEDS["validation"][number * count])[0]
            for _ in range(problem.hours):
                seen, rewards, *_ = envs.step(policy.act_batch(seen))
                total += rewards.mean()
        return float(total / len(self.held_out))


def envs_of(problem: Problem, count: int) -> Any:
    """A ready Problem settles the task, whatever the id."""
    return gymnasium.make_vec("lsoc/Event-v1", count, problem=problem)
