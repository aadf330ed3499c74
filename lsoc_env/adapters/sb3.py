"""A stable-baselines3 `VecEnv` over the native vector env. Needs the `rl` extra."""

import importlib
from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, require
from lsoc_env.env import LoadCurtailmentEnv, by_env

require("stable_baselines3", "rl")
from stable_baselines3.common.vec_env import VecEnv  # noqa: E402

__all__ = ["SB3VecEnv"]


class SB3VecEnv(VecEnv):
    """The native vector env as a stable-baselines3 `VecEnv`. Rewards are unscaled.

    Args:
        env_id: An id such as `"lsoc/EventSmall-v1"`, or one that you registered.
        num_envs: The size of the batch.
        arguments: Further keywords of `gymnasium.make_vec`.

    Attributes:
        envs: Each env as a single one, which follows the batch and cannot be moved alone.
        reset_infos: Each env's `info` from its last reset.
        metadata: The single env's.
    """

    def __init__(self, env_id: str, num_envs: int, **arguments: Any) -> None:
        envs: Any = gymnasium.make_vec(
            _as_batch(env_id), num_envs, autoreset_mode=AutoresetMode.SAME_STEP, **arguments
        )
        self._envs, self.envs = envs, envs.envs
        super().__init__(num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata = self.envs[0].metadata

    def reset(self) -> Any:
        """Begin an episode in every env, with the seeds and options that were set.

        Returns:
            The observations, with an array (envs, size) for each key.
        """
        if any(options != self._options[0] for options in self._options):
            raise InputError("the envs are one object: give them all the same options")
        observation, info = self._envs.reset(seed=self._seeds, options=self._options[0])
        self.reset_infos = by_env(info)
        self._reset_seeds()
        self._reset_options()
        return observation

    def step_async(self, actions: Array) -> None:
        """Keep the actions for `step_wait`.

        Args:
            actions: (envs, entries) the index of a choice for each entry.
        """
        self._actions = actions

    def step_wait(self) -> Any:
        """Play one hour. Episodes that end begin anew in the same step.

        Returns:
            The observations, the rewards (envs,), the dones (envs,), and a list of infos.
        """
        observation, reward, terminated, truncated, info = self._envs.step(self._actions)
        if "final_obs" in info:
            ended = info.pop("final_info") | {"terminal_observation": info.pop("final_obs")}
            self.reset_infos, info = by_env(info), ended
        infos = by_env(info | {"TimeLimit.truncated": (truncated & ~terminated).tolist()})
        return observation, reward.astype(np.float32), terminated | truncated, infos

    def env_method(
        self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any
    ) -> list[Any]:
        """Call a method of each env. One that would move an env alone is refused.

        Args:
            method_name: Such as `"action_masks"`.
            args: Passed on to the method.
            indices: The envs to answer for; all by default.
            kwargs: Passed on to the method.

        Returns:
            A list with each env's answer.
        """
        if method_name == "action_masks":  # far quicker for the batch
            masks = self._envs.action_masks(*args, **kwargs)
            return [masks[env] for env in self._get_indices(indices)]
        return [method(*args, **kwargs) for method in self.get_attr(method_name, indices)]

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        """Read an attribute of each env, or else of the vector env.

        Args:
            attr_name: The attribute's name.
            indices: The envs to answer for; all by default.

        Returns:
            A list with a value for each env.
        """
        envs = [self.envs[env] for env in self._get_indices(indices)]
        return [getattr(env if hasattr(env, attr_name) else self._envs, attr_name) for env in envs]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Set an attribute of each env. The task and its settings cannot change.

        Args:
            attr_name: The attribute's name.
            value: Its new value.
            indices: The envs to set it in; all by default.
        """
        for env in self._get_indices(indices):
            self.envs[env].set_wrapper_attr(attr_name, value)

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        """Tell whether the envs have a wrapper, which they never do.

        Args:
            wrapper_class: The wrapper to look for.
            indices: The envs to answer for; all by default.

        Returns:
            A list with False for each env.
        """
        return [False for _ in self._get_indices(indices)]

    def get_images(self) -> Any:
        """Draw the maps, if the `render_mode` is `"rgb_array"`.

        Returns:
            An RGB picture (height, width, 3) for each env, or else None for each.
        """
        return [env.render() if env.render_mode == "rgb_array" else None for env in self.envs]

    def close(self) -> None:
        """Close the vector env."""
        self._envs.close()


def _as_batch(env_id: str | EnvSpec) -> str | EnvSpec:
    """What `make_vec` needs to make the native vector env, which a user's id may not name."""
    if isinstance(env_id, str) and ":" in env_id:
        module, env_id = env_id.split(":")
        importlib.import_module(module)
    spec = gymnasium.registry.get(env_id) if isinstance(env_id, str) else env_id
    if spec is None or spec.vector_entry_point:
        return env_id
    is_ours = spec.entry_point in ("lsoc_env.env:LoadCurtailmentEnv", LoadCurtailmentEnv)
    if spec.additional_wrappers or not is_ours:
        raise InputError(
            f"{spec.id}: has wrappers or an entry point of its own, which a batch would pass over; "
            "use SB3's make_vec_env"
        )
    return replace(spec, vector_entry_point="lsoc_env.vector:LoadCurtailmentVectorEnv")
