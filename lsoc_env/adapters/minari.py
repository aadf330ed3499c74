"""A policy's episodes as a Minari dataset. Needs the `offline` extra."""

import warnings
from collections.abc import Iterable
from typing import Any

import gymnasium
import numpy as np
from rich.progress import track

from lsoc_env.base.errors import require

__all__ = ["export_dataset"]


def export_dataset(
    env: gymnasium.Env[Any, Any],
    policy: Any,
    dataset_id: str,
    seeds: Iterable[int],
    **metadata: Any,
) -> Any:
    """Play an episode for each seed, store them under `MINARI_DATASETS_PATH`, and return them.

    `dataset_id` is like `lsoc/exp1/rh-v0`. `metadata`, such as `author`, goes to Minari.
    """
    minari = require("minari", "offline")
    buffer_type = require("minari.data_collector", "offline").EpisodeBuffer
    episodes = []
    for seed in track(list(seeds), "playing", transient=True):
        policy.reset()
        observations, steps, over = [env.reset(seed=seed)[0]], [], False
        while not over:
            action = np.array(policy.act(observations[-1]))
            observation, reward, terminated, truncated, _ = env.step(action)
            observations.append(observation)
            steps.append((action, reward, terminated, truncated))
            over = terminated or truncated
        fields = ("actions", "rewards", "terminations", "truncations")
        columns = dict(zip(fields, map(np.array, zip(*steps, strict=True)), strict=True))
        seen = observations[0]
        stacked = (
            {k: np.array([o[k] for o in observations]) for k in seen}
            if isinstance(seen, dict)
            else np.array(observations)
        )
        episodes.append(buffer_type(seed=seed, observations=stacked, infos={}, **columns))
    metadata = {"algorithm_name": type(policy).__name__} | metadata
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is set to None")  # optional metadata
        return minari.create_dataset_from_buffers(dataset_id, episodes, env, **metadata)
