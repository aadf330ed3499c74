"""Saved models: ours, which are arrays and JSON in a zip, and stable-baselines3's own."""

import importlib.metadata
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import sb3_contrib
import stable_baselines3
import torch
from gymnasium import spaces

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, check_limit
from lsoc_env.base.storage import atomic, check_version
from lsoc_env.engine.observation import Observer
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import Observation, action_masks, observed_state
from lsoc_env.wrappers import level_indices
from policies.learned.network import LearnedPolicy, LoadNetwork
from policies.policy import Policy

FORMAT_VERSION = 1


def save(path: Path, network: LoadNetwork, about: dict[str, Any], optimizer: Any = None) -> None:
    versions = {
        name: importlib.metadata.version(name)
        for name in ("lsoc-env", "stable-baselines3", "torch")
    }
    arrays: dict[str, Any] = {f"network.{k}": v.numpy() for k, v in network.state_dict().items()}
    for number, state in (optimizer.state_dict()["state"] if optimizer else {}).items():
        arrays |= {f"optimizer.{number}.{k}": v.numpy() for k, v in state.items()}
    about = {"format_version": FORMAT_VERSION, "versions": versions, **about}
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez(file, about=json.dumps(about), **arrays)


def restore(path: Path, network: LoadNetwork, optimizer: Any = None) -> dict[str, Any]:
    """Load the weights, and the optimizer's state if one is given. Returns the description."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            about = dict(json.loads(str(stored["about"])))
            check_version(about.get("format_version"), FORMAT_VERSION, path)
            tensors = {name: torch.tensor(stored[name]) for name in stored if name != "about"}
        network.load_state_dict({name: tensors[f"network.{name}"] for name in network.state_dict()})
    except InputError:
        raise
    except Exception as error:  # zipfile, NumPy and torch each have their own
        raise InputError(f"{path}: is damaged, or no saved model ({error})") from None
    if optimizer:
        content = optimizer.state_dict()
        for name in (name for name in tensors if name.startswith("optimizer.")):
            _, number, key = name.split(".")
            content["state"].setdefault(int(number), {})[key] = tensors[name]
        optimizer.load_state_dict(content)
    return about


def load_policy(path: Path, problem: Problem) -> Policy:
    check_limit(path.stat().st_size, "bytes in a file", path)
    if zipfile.is_zipfile(path) and zipfile.Path(path, "policy.pth").exists():
        return _Sb3Policy(path, problem)
    network = LoadNetwork(problem)
    restore(path, network)
    return LearnedPolicy(network)


class _Sb3Policy:
    """What `model.save` wrote, trained on the env as it is or in our wrappers. It holds pickles."""

    def __init__(self, path: Path, problem: Problem) -> None:
        algorithms = {
            "maskable": sb3_contrib.MaskablePPO,
            "sac": stable_baselines3.SAC,
            "td3": stable_baselines3.TD3,
        }
        try:
            module = json.loads(zipfile.Path(path, "data").read_text())["policy_class"][
                "__module__"
            ]
            algorithm: Any = next(
                (v for k, v in algorithms.items() if k in module), stable_baselines3.PPO
            )
            self._model = algorithm.load(path, device="cpu", custom_objects={"buffer_size": 1})
        except Exception as error:  # unpickling can raise anything
            raise InputError(
                f"{path}: stable-baselines3 cannot load it ({error}); use file.py:factory"
            ) from None
        self._problem, self._space = problem, Observer(problem).space()

    def reset(self) -> None:
        pass

    def act(self, observation: Observation) -> Array:
        model, problem, options = self._model, self._problem, {}
        if isinstance(model, sb3_contrib.MaskablePPO):
            state = observed_state(problem, observation)
            options["action_masks"] = action_masks(problem, state)[0]
        flat = isinstance(model.observation_space, spaces.Box)
        seen = spaces.flatten(self._space, dict(observation)) if flat else observation
        action = np.asarray(model.predict(seen, deterministic=True, **options)[0])
        return (
            level_indices(problem, action) if isinstance(model.action_space, spaces.Box) else action
        )
