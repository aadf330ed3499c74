"""The native vector env: one batched transition for all its envs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError
from lsoc_env.base.settings import plain
from lsoc_env.engine.threaded import Engines, blocks_of, joined
from lsoc_env.engine.transition import as_action
from lsoc_env.env import LoadCurtailmentEnv, batch_info, by_env, marked, reset_info
from lsoc_env.model.draws import draw_episodes
from lsoc_env.model.problem import Problem
from lsoc_env.model.scenario import options_of, start_episodes
from lsoc_env.model.state import State, action_masks
from lsoc_env.task.build import Task

_OWN_ENVS = 'for envs of their own, use vectorization_mode="sync" or SB3\'s DummyVecEnv'


@dataclass
class _Moment:
    """Where a batch stands. Its members read it too."""

    state: State | None
    draws: Array


class _Member(LoadCurtailmentEnv):
    """One env of a batch. It answers as a single env does, but only the batch moves it."""

    def __init__(self, city: LoadCurtailmentEnv, now: _Moment, env: int) -> None:
        vars(self).update(vars(city))
        self._now, self._env = now, env

    @property
    def _state(self) -> State | None:  # type: ignore[override]
        return self._now.state and self._now.state.take([self._env])

    @property
    def _draws(self) -> Array:  # type: ignore[override]
        return self._now.draws[:, [self._env]]

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise InputError(f"the envs move in lockstep, by the batch's reset and step; {_OWN_ENVS}")

    reset = step = restore = _refuse

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        if name in (*Task.model_fields, "task", "problem", "action_space", "observation_space"):
            raise InputError(f"{name!r} is fixed when the envs are made, so make new ones")
        return super().set_wrapper_attr(name, value, force=force)


class LoadCurtailmentVectorEnv(VectorEnv):
    """Many envs that are stepped as one batch. `gymnasium.make_vec(id, num_envs)` makes it.

    They behave as single envs seeded `seed`, `seed + 1` and so on. All episodes have one length, so
    the envs move in lockstep and end together.

    Args:
        num_envs: The size of the batch.
        autoreset_mode: `"NextStep"`, `"SameStep"` or `"Disabled"`, as Gymnasium defines them.
        threads: The number of threads that share the batch.
        max_episode_steps: Truncates episodes after this many hours.
        arguments: Those of the single env. `grid_seed` or `problem` may be a list of cities. The
            envs then go to them in turn, in blocks that are as equal as may be.

    Attributes:
        problems: (envs,) each env's Problem.
        num_envs: The size of the batch.
        single_action_space: One env's action space.
        single_observation_space: One env's observation space, wide enough for every city.
        action_space: The same for the batch, with a leading axis of envs.
        observation_space: Likewise.
        autoreset_mode: The `AutoresetMode` in use.
        render_mode: As it was given.
        metadata: The single env's, with the `autoreset_mode`.
    """

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int = 1,
        max_episode_steps: int | None = None,
        **arguments: Any,
    ) -> None:
        mode = AutoresetMode(autoreset_mode)
        if min(num_envs, threads) < 1:
            raise InputError("a vector env needs num_envs and threads of at least 1")
        if max_episode_steps is not None and max_episode_steps < 1 and max_episode_steps != -1:
            raise InputError(f"max_episode_steps must be at least 1, not {max_episode_steps}")
        cities, keywords = zip(*_cities(num_envs, arguments), strict=True)
        single, city_of = cities[0], [env * len(cities) // num_envs for env in range(num_envs)]
        self._now = _Moment(None, np.empty((0, num_envs)))
        self._members = [_Member(cities[at], self._now, env) for env, at in enumerate(city_of)]
        self._keywords = [keywords[at] for at in city_of]
        self.problems = tuple(member.problem for member in self._members)
        self._blocks = blocks_of(self.problems)
        self.num_envs, self.render_mode = num_envs, single.render_mode
        self.metadata = {**single.metadata, "autoreset_mode": mode}
        self.autoreset_mode = mode
        # As for `gymnasium.make`, -1 is no limit.
        self._limit = math.inf if max_episode_steps in (None, -1) else max_episode_steps or 0
        self.single_action_space = single.action_space
        self.single_observation_space = _common_space(cities)
        self.action_space = batch_space(single.action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self._engines = Engines(self.problems, threads)

    def __len__(self) -> int:
        return self.num_envs

    @property
    def problem(self) -> Problem:
        """The Problem of all the envs. With several cities there is none, so use `problems`."""
        if len(self._blocks) > 1:
            raise AttributeError("these envs have several cities: `problems` has each env's")
        return self.problems[0]

    @cached_property
    def envs(self) -> list[LoadCurtailmentEnv]:
        """Each env as a single one, which follows the batch and cannot be moved alone."""
        limit = None if self._limit == math.inf else int(self._limit)
        for member, keywords in zip(self._members, self._keywords, strict=True):
            member.spec = self.spec and replace(self.spec, kwargs=keywords, max_episode_steps=limit)
        return list(self._members)

    @property
    def draws(self) -> Array:
        """(hours + 1, envs) the random draws W. They are the future: keep them from agents."""
        return self._now.draws

    @property
    def state(self) -> State:
        """The internal State of the batch. The observations hold all of it."""
        if self._now.state is None:
            raise gymnasium.error.ResetNeeded("call reset() first")
        return self._now.state

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | Array | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[dict[str, Array], dict[str, Any]]:
        """Begin an episode in every env.

        Args:
            seed: The first env's seed, which the others count up from, or a list with one for each.
            options: As for the single env.

        Returns:
            The observations, with an array (envs, size) for each key, and the infos.
        """
        options = dict(options or {})
        if not np.all(options.pop("reset_mask", True)):
            raise InputError("the envs move in lockstep: reset all of them, or none")
        given: Any = plain(seed)
        if isinstance(given, int):
            super().reset(seed=given)
            given = range(given, given + self.num_envs)
        seeds = [None] * self.num_envs if given is None else list(given)
        if len(seeds) != self.num_envs:
            raise InputError(f"{len(seeds)} seeds were given for {self.num_envs} envs")
        for member, own in zip(self._members, seeds, strict=True):
            gymnasium.Env.reset(member, seed=plain(own))
        rngs = [member.np_random for member in self._members]
        draws = draw_episodes(self.problems[0], rngs).T  # the cities' draws have one layout
        starts = [
            start_episodes(problem, draws[:, envs], options_of(options, envs, self.num_envs))
            for problem, envs in self._blocks
        ]
        self._now.state, self._now.draws = joined(starts), draws
        info = reset_info(self.problems[0], self._engines.ledger, self.num_envs)
        return self._engines.observe(self.state, draws[0]), marked(info, self.num_envs)

    def step(self, actions: Array) -> tuple[dict[str, Array], Array, Array, Array, dict[str, Any]]:
        """Play one hour in every env.

        Args:
            actions: (envs, entries) the index of a choice for each entry.

        Returns:
            The observations, the rewards (envs,), `terminated` (envs,), `truncated` (envs,), and
            the infos, in which each key has an array with a leading axis of envs.
        """
        problem, state, never = self.problems[0], self.state, np.zeros(self.num_envs, bool)
        hour, last = state.hour[0] + 1, min(problem.hours, self._limit)
        if hour > last and self.autoreset_mode == AutoresetMode.DISABLED:
            raise gymnasium.error.ResetNeeded("the episodes are over; call reset()")
        if hour > last:
            observation, info = self.reset()
            return observation, np.zeros(self.num_envs), never, never.copy(), info
        requests = as_action(actions, (self.num_envs, len(problem.n_choices)))
        self._now.state, outcome, observation = self._engines.step(
            state, requests, self.draws[hour]
        )
        info = batch_info(self._engines.ledger, outcome)
        terminated = np.full(self.num_envs, hour == problem.hours)
        truncated = np.full(self.num_envs, hour == self._limit)
        if hour == last and self.autoreset_mode == AutoresetMode.SAME_STEP:
            final = np.array(by_env(observation), object)
            ended = marked({"final_obs": final, "final_info": info}, self.num_envs)
            observation, info = self.reset()
            info |= ended
        return observation, outcome.reward, terminated, truncated, info

    def action_masks(self) -> Array:
        """Tell which requests would be accepted now.

        Returns:
            (envs, choices) booleans. Each row is as the single env's.
        """
        masks = [action_masks(problem, self.state.take(envs)) for problem, envs in self._blocks]
        return np.concatenate(masks)

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Ask each env for something, as `SyncVectorEnv.call` does.

        Args:
            name: An attribute of the single env, or a method that does not move it.
            args: Passed on to the method.
            kwargs: Likewise.

        Returns:
            A tuple with each env's answer.
        """
        if name == "action_masks":  # far quicker for the batch
            return tuple(self.action_masks(*args, **kwargs))
        values = [getattr(env if hasattr(env, name) else self, name) for env in self.envs]
        return tuple(value(*args, **kwargs) if callable(value) else value for value in values)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Read an attribute of each env.

        Args:
            name: The attribute's name, such as `"problem"`.

        Returns:
            A tuple with each env's value.
        """
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Set an attribute of each env. The task and its settings cannot change.

        Args:
            name: The attribute's name, such as `"np_random"`.
            values: A list or tuple with a value for each env, or else one value for all.
        """
        values = values if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(values) != self.num_envs:
            raise InputError(f"{len(values)} values were given for {self.num_envs} envs")
        for env, value in zip(self.envs, values, strict=True):
            env.set_wrapper_attr(name, value)

    def render(self) -> tuple[Any, ...] | None:
        """Show the present states.

        Returns:
            A tuple with each env's picture or text, or None without a `render_mode`.
        """
        return self.call("render") if any(self.call("render_mode")) else None


def _cities(num_envs: int, arguments: dict[str, Any]) -> list[tuple[LoadCurtailmentEnv, Any]]:
    """An env, with its keywords, for each entry of the list in `grid_seed` or `problem`.

    Equal entries share one.
    """
    for key in ("grid_seed", "problem"):
        given: Any = arguments.get(key)
        if not isinstance(given, list | tuple | range) and np.ndim(given) != 1:
            continue
        entries = plain(list(given))
        if not 1 <= (count := len(entries)) <= num_envs:
            raise InputError(f"{key}: {num_envs} envs take 1 to {num_envs} cities, not {count}")
        labels = [entry.key if isinstance(entry, Problem) else repr(entry) for entry in entries]
        built = {}
        for label, entry in dict(zip(labels, entries, strict=True)).items():
            keywords = arguments | {key: entry}
            built[label] = (city := LoadCurtailmentEnv(**keywords)), keywords
            _ = city.problem.network  # hold it, before the next city's takes its place
        return [built[label] for label in labels]
    return [(LoadCurtailmentEnv(**arguments), arguments)]


def _common_space(cities: Sequence[LoadCurtailmentEnv]) -> spaces.Space[Any]:
    """The narrowest observation space that holds every city's. In version 1 these are equal."""

    def layout(city: Any) -> dict[str, Any]:
        problem = city.problem
        return {
            "actions": problem.n_choices.tolist(),
            "observations": {key: box.shape for key, box in city.observation_space.items()},
            "hours": problem.hours,
            "rules": (problem.version, problem.flow, problem.draw_parts),
            "parts": [(type(p), p.tallies, list(p.prices())) for p in problem.parts],
            "loads": len(problem.grid.loads.kw),
        }

    first, *others = map(layout, cities)
    for own in others:
        if other := [name for name in first if own[name] != first[name]]:
            raise InputError(
                f"these cities differ in their {' and '.join(other)}, so they cannot share a "
                "batch; make a vector env for each"
            )
    each: list[Any] = [city.observation_space for city in cities]
    low = {key: np.min([space[key].low for space in each], 0) for key in each[0]}
    high = {key: np.max([space[key].high for space in each], 0) for key in each[0]}
    return spaces.Dict({key: spaces.Box(low[key], high[key]) for key in low})
