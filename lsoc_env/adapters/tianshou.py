"""A vector env as Tianshou's collectors take it. It needs no import of Tianshou."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError
from lsoc_env.env import by_env

__all__ = ["TianshouVectorEnv"]


class TianshouVectorEnv:
    """A vector env as Tianshou's collectors take it.

    The envs move in lockstep, so those that a step leaves out move on too, unseen.

    Args:
        envs: What `gymnasium.make_vec` returned, in any vector wrappers. Its autoreset must not be
            in the same step.

    Attributes:
        envs: As it was given.
        action_space: A list with each env's action space.
        observation_space: A list with each env's observation space.
        is_async: Always False.
    """

    is_async = False

    def __init__(self, envs: VectorEnv) -> None:
        if envs.metadata["autoreset_mode"] == AutoresetMode.SAME_STEP:
            raise InputError("Tianshou resets envs itself: leave autoreset_mode at its default")
        self.envs, self._under_way = envs, False
        self.action_space = [envs.single_action_space] * len(self)
        self.observation_space = [envs.single_observation_space] * len(self)

    def __len__(self) -> int:
        return self.envs.num_envs

    def reset(self, env_id: Sequence[int] | None = None, **arguments: Any) -> tuple[Array, Array]:
        """Begin an episode in every env.

        Args:
            env_id: The envs to answer for; all by default. Within an episode it must name them all.
            arguments: `seed` and `options`, as for the vector env.

        Returns:
            The observations (envs,) and the infos (envs,), as arrays with an item for each env.
        """
        ids = self._ids(env_id)
        if self._under_way and len(ids) < len(self):
            raise InputError("the envs move in lockstep: within an episode, reset all or none")
        observations, infos = self.envs.reset(**arguments)
        self._under_way = False
        return _rows(observations, ids), _rows(infos, ids)

    def step(self, action: Array, id: Sequence[int] | None = None) -> tuple[Array, ...]:
        """Play one hour.

        Args:
            action: (envs, entries) a row for each env in `id`. The other envs get zeros.
            id: The envs to act and answer for; all by default.

        Returns:
            The observations, rewards, `terminated`, `truncated` and infos, each (envs,).
        """
        ids, action = self._ids(id), np.asarray(action)
        actions = np.zeros((len(self), *action.shape[1:]), action.dtype)
        actions[ids] = action
        observations, rewards, terminated, truncated, infos = self.envs.step(actions)
        self._under_way = not (terminated | truncated).all()
        ends = terminated[ids], truncated[ids]
        return _rows(observations, ids), rewards[ids], *ends, _rows(infos, ids)

    def render(self) -> Any:
        """Show the present states.

        Returns:
            What the vector env's `render` returns.
        """
        return self.envs.render()

    def close(self) -> None:
        """Close the vector env."""
        self.envs.close()

    def _ids(self, ids: Sequence[int] | None) -> Array:
        return np.arange(len(self)) if ids is None else np.atleast_1d(ids)


def _rows(batch: Any, ids: Array) -> Array:
    """Rows of an array, or an array of dicts from a dict of arrays."""
    return np.asarray(by_env(batch) if isinstance(batch, dict) else batch)[ids]
