"""A policy's episodes as a Minari dataset. Needs the `offline` extra."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
from rich.progress import track

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, require
from lsoc_env.engine.core import Engine
from lsoc_env.wrappers import ContinuousActions

__all__ = ["export_dataset"]


def export_dataset(
    env: gymnasium.Env[Any, Any],
    policy: Any,
    dataset_id: str,
    seeds: Iterable[int],
    *,
    sees_wrappers: bool | None = None,
    **metadata: Any,
) -> Any:
    """Play an episode for each seed, and store them under `MINARI_DATASETS_PATH`.

    The dataset has the observations and actions of `env`, with its wrappers. Its infos have `cost`
    and `action_mask`, with a row for each observation.

    Args:
        env: One env, in any wrappers.
        policy: Integers that it returns are the bare env's indices, even through
            `ContinuousActions`. Floats are the wrapped env's own action.
        dataset_id: Like `lsoc/exp1/rh-v0`.
        seeds: One for each episode.
        sees_wrappers: Whether the policy takes the wrapped observation or the bare one. By
            default it gets the wrapped one, unless it raises on the first.
        metadata: Goes to Minari, as `author` does.

    Returns:
        The `MinariDataset`.
    """
    minari = require("minari", "offline")
    buffer_type = require("minari.data_collector", "offline").EpisodeBuffer
    player, episodes = _Player(env, policy, sees_wrappers), []
    bare: Any = env.unwrapped
    for seed in track(list(seeds), "playing", transient=True):
        policy.reset()
        observations, steps, over = [env.reset(seed=seed)[0]], [], False
        infos = [{"cost": 0.0, "action_mask": bare.action_masks()}]
        while not over:
            action = player.act(observations[-1])
            observation, reward, terminated, truncated, info = env.step(action)
            observations.append(observation)
            infos.append({"cost": info["cost"], "action_mask": bare.action_masks()})
            steps.append((action, reward, terminated, truncated))
            over = terminated or truncated
        fields = ("actions", "rewards", "terminations", "truncations")
        columns = dict(zip(fields, map(np.array, zip(*steps, strict=True)), strict=True))
        episodes.append(
            buffer_type(
                seed=seed, observations=_stacked(observations), infos=_stacked(infos), **columns
            )
        )
    metadata = {"algorithm_name": type(policy).__name__} | metadata
    described: Any = gymnasium.Env()  # Minari reads no more of it than these three
    described.observation_space, described.action_space = env.observation_space, env.action_space
    if env.spec:  # d3rlpy needs a limit; the one that stands in for none is never met
        limit = env.spec.max_episode_steps or bare.problem.hours + 1
        described.spec = replace(env.spec, max_episode_steps=limit)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is set to None")  # optional metadata
        return minari.create_dataset_from_buffers(dataset_id, episodes, described, **metadata)


def _stacked(rows: list[Any]) -> Any:
    if isinstance(rows[0], dict):
        return {key: np.array([row[key] for row in rows]) for key in rows[0]}
    return np.array(rows)


class _Player:
    """Stands between a policy and an env's wrappers, which the policy may know nothing of."""

    def __init__(self, env: Any, policy: Any, sees_wrappers: bool | None) -> None:
        self._env, self._policy, self._sees_wrappers = env, policy, sees_wrappers
        self._engine = Engine(env.unwrapped.problem)
        self._action_wrappers: list[Any] = []  # from the outside in
        while isinstance(env, gymnasium.Wrapper):
            self._action_wrappers += [env] * isinstance(env, gymnasium.ActionWrapper)
            env = env.env

    def act(self, observation: Any) -> Array:
        if self._sees_wrappers is None:
            answer = self._first_answer(observation)
        else:
            answer = self._policy.act(observation if self._sees_wrappers else self._bare())
        action = np.array(answer)
        if action.dtype.kind == "f" or not isinstance(self._env.action_space, gymnasium.spaces.Box):
            return action
        return self._values(action)

    def _bare(self) -> dict[str, Array]:
        bare = self._env.unwrapped
        return self._engine.observe_one(bare.state, bare.draws[bare.state.hour.item()])

    def _first_answer(self, observation: Any) -> Any:
        """It also settles which observation the policy takes."""
        bare, self._sees_wrappers = self._bare(), True
        if isinstance(observation, dict) and observation.keys() >= bare.keys():
            if not all(np.array_equal(observation[key], bare[key]) for key in bare):
                raise InputError(
                    "the wrappers change the observation's values and keep its keys, so a policy "
                    "could take either; give sees_wrappers=True, or False for the built-in policies"
                )
            return self._policy.act(observation)
        try:
            return self._policy.act(observation)
        except Exception:  # if the policy itself is at fault, it raises again
            self._sees_wrappers = False
            self._policy.reset()
            return self._policy.act(bare)

    def _values(self, indices: Array) -> Array:
        """The wrapped env's action that reaches the bare env as these indices."""
        outermost = self._action_wrappers[0] if self._action_wrappers else None
        codes = [w.encoding for w in self._action_wrappers if isinstance(w, ContinuousActions)]
        if codes and indices in self._env.unwrapped.action_space:
            values = reached = codes[0].values(indices)
            for wrapper in self._action_wrappers:
                reached = wrapper.action(reached)
            if np.array_equal(reached, indices):
                return values
        raise InputError(
            f"the policy returned integers, and no action of {type(outermost).__name__} was found "
            "that stands for these indices; wrap in ContinuousActions(env) alone, or return floats"
        )
