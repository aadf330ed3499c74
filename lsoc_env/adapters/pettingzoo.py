"""A PettingZoo parallel env with an agent for each feeder. Needs the `multiagent` extra."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import require
from lsoc_env.engine.observation import Observer
from lsoc_env.model.problem import Problem

require("pettingzoo", "multiagent")
from pettingzoo import ParallelEnv  # noqa: E402

__all__ = ["FeederParallelEnv"]

_BY_ENTRY = ("levels", "rejected")  # the keys of `info` that go by the entries of an action


class _Masks(tuple[Array, ...]):
    """A mask for each entry, as `MultiDiscrete.sample` takes them.

    As a tensor they take the form that TorchRL expects: rows, or end to end if they are ragged.
    """

    def __dlpack__(self, **options: Any) -> Any:
        is_ragged = len({len(mask) for mask in self}) > 1
        return (np.concatenate(self) if is_ragged else np.stack(self)).__dlpack__(**options)

    def __dlpack_device__(self) -> Any:
        return self[0].__dlpack_device__()


def _owners(problem: Problem) -> tuple[Array, dict[str, Array]]:
    """The feeder of each entry of an action, and of each observed array that is not common."""
    network, feeders = problem.network, np.arange(len(problem.grid.feeders.name))
    of_load = np.zeros(len(network.loads), int)
    variables = Observer(problem).variables
    shown = [network.loads if v.at is None else v.at for v in variables.values() if v.of == "load"]
    needed = np.unique(np.hstack([problem.controlled, *shown]))
    for loads in np.split(needed, range(256, len(needed), 256)):
        shares = network.intact.block(loads).real
        on_feeder = network.radial.feeder[: shares.shape[1], None] == feeders
        of_load[loads] = (shares @ on_feeder).argmax(1)
    entries = [of_load[problem.contracts.load]]
    for units in problem.resources:
        in_turn = np.resize(feeders, len(units))
        entries.append(np.where(units.unit_load < 0, in_turn, of_load[units.unit_load]))
    of_key = {}
    for key, variable in variables.items():
        if variable.of == "load":
            of_key[key] = of_load if variable.at is None else of_load[variable.at]
        elif variable.of == "transformer":
            of_key[key] = network.transformer_feeder
    return np.concatenate(entries), of_key


class FeederParallelEnv(ParallelEnv):
    """A PettingZoo parallel env with an agent for each feeder. All share one reward.

    An agent notifies the curtailable loads that its feeder supplies most in the intact grid, even
    while that feeder is out. It observes those loads and the common keys. A feeder with no such
    load has one action, which does nothing. Distributed energy resources go with their loads, and
    mobile generators are dealt out in turn.

    Args:
        env_id: An id such as `"lsoc/EventSmall-v1"`.
        arguments: Further keywords of `gymnasium.make`.

    Attributes:
        possible_agents: The feeders' names.
        agents: The same during an episode, and empty outside one.
        loads: Maps each agent to the indices (own entries,) of its entries in the env's action.
        action_spaces: Maps each agent to its `MultiDiscrete`.
        observation_spaces: Maps each agent to its `Dict`.
        state_space: The flat `Box` of `state()`.
        render_mode: The env's.
        metadata: The env's, with PettingZoo's `name`.
    """

    def __init__(self, env_id: str = "lsoc/Exp1-v0", **arguments: Any) -> None:
        arguments = {"disable_env_checker": True} | arguments
        env: Any = gymnasium.make(env_id, **arguments)  # keeps `max_episode_steps`
        self._wrapped, self._env = env, env.unwrapped
        self.metadata = {**self._env.metadata, "name": "lsoc_feeders_v0"}
        self.render_mode, problem = self._env.render_mode, self._env.problem
        self.possible_agents = problem.grid.feeders.name.tolist()
        self.agents: list[str] = []

        self._n_choices, (of_entry, of_key) = problem.n_choices, _owners(problem)
        agents = list(enumerate(self.possible_agents))
        self.loads = {name: np.flatnonzero(of_entry == f) for f, name in agents}
        self.state_space = spaces.flatten_space(self._env.observation_space)
        self.action_spaces, self.observation_spaces = {}, {}
        self._seen: dict[str, dict[str, Array]] = {agent: {} for agent in self.possible_agents}
        for feeder, agent in agents:
            n_choices = self._n_choices[self.loads[agent]].tolist()
            self.action_spaces[agent] = spaces.MultiDiscrete(n_choices or [1])
            boxes: dict[str, Any] = {}
            for key, box in self._env.observation_space.items():
                owner = np.resize(of_key.get(key, feeder), box.shape)
                self._seen[agent][key] = at = np.flatnonzero(owner == feeder)
                boxes[key] = spaces.Box(box.low[at], box.high[at])
            self.observation_spaces[agent] = spaces.Dict(boxes)

    def _share(self, observation: dict[str, Array], info: dict[str, Any]) -> tuple[Any, Any]:
        self._observation = observation
        masks = np.split(self._env.action_masks().astype(np.int8), np.cumsum(self._n_choices))
        observations, infos = {}, {}
        for agent, entries in self.loads.items():
            observations[agent] = {k: v[self._seen[agent][k]] for k, v in observation.items()}
            infos[agent] = info | {
                k: info[k][entries[entries < len(info[k])]] for k in info.keys() & _BY_ENTRY
            }
            own_masks = [masks[at] for at in entries] or [np.ones(1, np.int8)]
            infos[agent]["action_mask"] = _Masks(own_masks)
        return observations, infos

    def observation_space(self, agent: str) -> Any:
        """Describe what an agent sees.

        Args:
            agent: A feeder's name.

        Returns:
            A `Dict` with the env's keys, each cut down to the agent's own part.
        """
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        """Describe what an agent decides.

        Args:
            agent: A feeder's name.

        Returns:
            A `MultiDiscrete` over the agent's own entries.
        """
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        """Begin an episode.

        Args:
            seed: As for the env.
            options: As for the env.

        Returns:
            The observations and the infos, each by agent. An info's `action_mask` has an array for
            each of the agent's entries.
        """
        self.agents = list(self.possible_agents)
        return self._share(*self._wrapped.reset(seed=seed, options=options))

    def step(self, actions: dict[str, Array]) -> tuple[Any, Any, Any, Any, Any]:
        """Play one hour.

        Args:
            actions: Maps each agent to its choices (own entries,).

        Returns:
            The observations, rewards, terminations, truncations and infos, each by agent.
        """
        joint = np.zeros(len(self._n_choices))
        for agent, loads in self.loads.items():
            if len(loads):
                joint[loads] = actions[agent]
        observation, reward, terminated, truncated, info = self._wrapped.step(joint)
        observations, infos = self._share(observation, info)
        rewards, ends, cuts = (
            dict.fromkeys(self.agents, v) for v in (reward, terminated, truncated)
        )
        if terminated or truncated:
            self.agents = []
        return observations, rewards, ends, cuts, infos

    def state(self) -> Any:
        """Give the whole state, for a centralised critic.

        Returns:
            (total size,) the env's observation, flattened.
        """
        return spaces.flatten(self._env.observation_space, self._observation)

    def render(self) -> Any:
        """Show the present state.

        Returns:
            What the env's `render` returns.
        """
        return self._env.render()
