"""A PettingZoo parallel env with an agent for each feeder. Needs the `multiagent` extra."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import require
from lsoc_env.engine.observation import COMMON_KEYS

require("pettingzoo", "multiagent")
from pettingzoo import ParallelEnv  # noqa: E402

__all__ = ["FeederParallelEnv"]


class FeederParallelEnv(ParallelEnv):
    """`FeederParallelEnv("lsoc/Exp1-v0")`; further keywords go to the env.

    An agent notifies the curtailable loads that its feeder supplies most in the intact grid, even
    while that feeder is out. It observes those loads and the common keys. All share one reward.
    A feeder with no such load has one action, which does nothing.
    """

    def __init__(self, env_id: str = "lsoc/Exp1-v0", **arguments: Any) -> None:
        env: Any = gymnasium.make(env_id, **arguments).unwrapped
        self._env = env
        self.metadata = {**self._env.metadata, "name": "lsoc_feeders_v0"}
        self.render_mode, problem = self._env.render_mode, self._env.problem
        self._contracts = contracts = problem.contracts
        self.possible_agents = problem.grid.feeders.name.tolist()
        self.agents: list[str] = []

        network, feeders = problem.network, np.arange(len(self.possible_agents))
        shares = network.port_flows(feeders < 0, np.eye(len(contracts)), contracts.load)
        owner = (shares @ (network.radial.feeder[: shares.shape[1], None] == feeders)).argmax(1)
        self.loads = {
            name: np.flatnonzero(owner == f) for f, name in enumerate(self.possible_agents)
        }
        self.state_space = spaces.flatten_space(self._env.observation_space)
        self.action_spaces, self.observation_spaces = {}, {}
        for agent, loads in self.loads.items():
            self.action_spaces[agent] = spaces.MultiDiscrete(
                contracts.n_levels[loads].tolist() or [1]
            )
            self.observation_spaces[agent] = spaces.Dict(
                {
                    key: spaces.Box(self._own(agent, key, box.low), self._own(agent, key, box.high))
                    for key, box in self._env.observation_space.items()
                }
            )

    def _own(self, agent: str, key: str, values: Array) -> Array:
        if key in COMMON_KEYS:
            return values.copy()
        return values.reshape(-1, len(self._contracts))[:, self.loads[agent]].ravel()

    def _share(self, observation: dict[str, Array], info: dict[str, Any]) -> tuple[Any, Any]:
        self._observation = observation
        masks = np.split(
            self._env.action_masks().astype(np.int8), np.cumsum(self._contracts.n_levels)
        )
        observations, infos = {}, {}
        for agent, loads in self.loads.items():
            observations[agent] = {k: self._own(agent, k, v) for k, v in observation.items()}
            infos[agent] = {k: v[loads] if np.ndim(v) else v for k, v in info.items()}
            infos[agent]["action_mask"] = tuple(masks[c] for c in loads) or (np.ones(1, np.int8),)
        return observations, infos

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        self.agents = list(self.possible_agents)
        return self._share(*self._env.reset(seed=seed))

    def step(self, actions: dict[str, Array]) -> tuple[Any, Any, Any, Any, Any]:
        joint = np.zeros(len(self._contracts))
        for agent, loads in self.loads.items():
            if len(loads):
                joint[loads] = actions[agent]
        observation, reward, terminated, truncated, info = self._env.step(joint)
        observations, infos = self._share(observation, info)
        rewards, ends, cuts = (
            dict.fromkeys(self.agents, v) for v in (reward, terminated, truncated)
        )
        if terminated:
            self.agents = []
        return observations, rewards, ends, cuts, infos

    def state(self) -> Any:
        return spaces.flatten(self._env.observation_space, self._observation)

    def render(self) -> Any:
        return self._env.render()
