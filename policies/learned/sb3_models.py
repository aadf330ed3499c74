"""stable-baselines3's and sbx's own models as policies, seeing what they saw in training."""

import importlib
import json
import pickle
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import sb3_contrib
import stable_baselines3
import torch
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecNormalize

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, listing, refused_as
from lsoc_env.engine.observation import Observer
from lsoc_env.model.observed import action_masks, check_observation
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import Observation
from lsoc_env.wrappers.scales import scaled
from policies.learned.saved_spaces import FACTORY, encoding_of, view_of
from policies.options import SavedModel
from policies.policy import Batched

# By a part of the module of the policy's class. PPO opens A2C's and TRPO's too, and TD3 DDPG's.
_ALGORITHMS = {
    "maskable": (sb3_contrib, "MaskablePPO"),
    "recurrent": (sb3_contrib, "RecurrentPPO"),
    "tqc": (sb3_contrib, "TQC"),
    "crossq": (sb3_contrib, "CrossQ"),
    "ars": (sb3_contrib, "ARS"),
    "sac": (stable_baselines3, "SAC"),
    "td3": (stable_baselines3, "TD3"),
}


def load_sb3(path: Path, problem: Problem, options: SavedModel) -> "Sb3Policy":
    """What `model.save` wrote. It holds pickles, as do VecNormalize's statistics."""
    try:
        module = json.loads(zipfile.Path(path, "data").read_text())["policy_class"]["__module__"]
        model = _algorithm(module).load(path, device="cpu", custom_objects={"buffer_size": 1})
    except Exception as error:  # unpickling can raise anything
        raise InputError(f"{path}: cannot be loaded ({error}); {FACTORY}") from None
    try:
        named = _read(options.vecnormalize) if options.vecnormalize else None
        statistics = named or _statistics_beside(path, model, problem)
        return Sb3Policy(model, problem, statistics, options.sample)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _algorithm(module: str) -> Any:
    """The class that opens a model whose policy's class is from this module."""
    words = re.split(r"[._]", module)
    known = (algorithm for word, algorithm in _ALGORITHMS.items() if word in words)
    library, name = next(known, (stable_baselines3, "PPO"))
    if words[0] == "sbx":
        try:
            library = importlib.import_module("sbx")
        except ImportError:
            raise InputError("sbx saved it, so it needs `pip install sbx-rl`") from None
    return getattr(library, name)


def _read(path: Path) -> VecNormalize:
    with refused_as(f"{path} cannot be read as VecNormalize's statistics"):
        found = pickle.loads(path.read_bytes())
    if not isinstance(found, VecNormalize):
        raise InputError(f"{path} does not hold VecNormalize's statistics")
    return found


def _statistics_beside(path: Path, model: Any, problem: Problem) -> VecNormalize | None:
    """Those named after the model, as CheckpointCallback and the RL Zoo do; else the folder's."""
    if getattr(model, "_last_original_obs", None) is None and not _was_normalised(model, problem):
        return None

    def plain(file: Path) -> str:
        return re.sub(r"[\W_]|vec.?normali[sz]e|stats", "", file.stem.lower())

    files = [*path.parent.glob("*.pkl"), *path.with_suffix("").glob("*.pkl")]
    files = [file for file in files if file.name.lower().count("norm") or file.stem == path.stem]
    matching = [f for f in files if plain(f) == plain(path) or f.parent != path.parent]
    found = matching or [file for file in files if not plain(file)]
    if len(found) > 1:
        raise InputError(f"any of {listing(found)} may be its VecNormalize; keep one beside it")
    statistics = _read(found[0]) if found else None
    if statistics and not matching and not _was_normalised(model, problem):
        # The folder's are another model's, unless they leave so much raw that it cannot show.
        keys, space = statistics.norm_obs_keys, statistics.observation_space
        return statistics if keys and len(keys) < len(space) else None  # type: ignore[arg-type]
    return statistics


def _was_normalised(model: Any, problem: Problem) -> bool:
    """Whether its last observation is none that the env can give."""
    last, space = getattr(model, "_last_obs", None), model.observation_space
    if last is None:
        return False
    if not isinstance(last, dict):
        return bool(((last < space.low) | (last > space.high)).any())
    ours: Any = Observer(problem).space()
    newest = {key: last[key][..., -ours[key].shape[0] :] for key in last if key in ours.spaces}
    return any(
        ((v < space[k].low.min()) | (v > space[k].high.max())).any() for k, v in newest.items()
    )


class Sb3Policy(Batched):
    """For a model trained on the env as it is, in our wrappers, VecNormalize or VecFrameStack."""

    def __init__(
        self, model: Any, problem: Problem, statistics: VecNormalize | None, sample: bool = False
    ) -> None:
        self._model, self._problem, self._space = model, problem, Observer(problem).space()
        self._frames, self._is_scaled = view_of(model.observation_space, self._space)
        self._encoding, self._sample = encoding_of(model.action_space, problem), sample
        self._statistics = statistics if statistics and statistics.norm_obs else None
        if self._statistics is None and _was_normalised(model, problem):
            raise InputError(
                "was trained on observations that VecNormalize or the like had changed; save its "
                "statistics beside the model, as MODEL_vecnormalize.pkl or vecnormalize.pkl"
            )
        # Their size tells whether they were taken before the frames were stacked, or after.
        self._stacks_first = bool(
            self._statistics and view_of(self._statistics.observation_space, self._space).frames > 1
        )
        self.reset()

    def reset(self) -> None:
        self._memory: Any = None
        self._stack: dict[str, Array] = {}

    def act_batch(self, observations: Observation) -> Array:
        model, problem, options = self._model, self._problem, {}
        check_observation(problem, observations)
        if isinstance(model, sb3_contrib.MaskablePPO):
            options["action_masks"] = action_masks(problem, observations)
        seen: Any = scaled(observations) if self._is_scaled else dict(observations)
        if isinstance(model.observation_space, spaces.Box):
            ours: Any = self._space
            seen = np.hstack([seen[key] for key in ours])
        steps = [self._normalised, self._stacked]
        for step in reversed(steps) if self._stacks_first else steps:
            seen = step(seen)
        if self._sample and hasattr(model.policy, "noise_key"):  # sbx draws by JAX, from this key
            jax = importlib.import_module("jax")
            model.policy.key = jax.random.PRNGKey(int(torch.randint(2**31, ())))
        likeliest = not self._sample
        action, self._memory = model.predict(seen, self._memory, deterministic=likeliest, **options)
        return self._encoding.indices(action) if self._encoding else np.asarray(action)

    def _normalised(self, seen: Any) -> Any:
        return self._statistics.normalize_obs(seen) if self._statistics else seen

    def _stacked(self, seen: Any) -> Any:
        """As VecFrameStack does it: the newest last, and zeros before the first."""
        if self._frames == 1:
            return seen
        for key, frame in seen.items():
            before = self._stack.get(key, np.zeros_like(frame).repeat(self._frames, 1))
            self._stack[key] = np.hstack([before[:, frame.shape[1] :], frame])
        return dict(self._stack)
