"""The Gymnasium env."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium import spaces

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, unknown
from lsoc_env.base.identity import agrees
from lsoc_env.base.settings import plain
from lsoc_env.engine.core import Engine
from lsoc_env.engine.ledger import Ledger
from lsoc_env.engine.outcome import Outcome, reward_of
from lsoc_env.engine.settlement import OVERLOAD, PENALTY, REVENUE, UNSERVED_KVA
from lsoc_env.engine.transition import as_action, transition
from lsoc_env.model.draws import draw_episode, supposed_draws
from lsoc_env.model.problem import Problem
from lsoc_env.model.scenario import start_episodes
from lsoc_env.model.state import State, action_masks, initial_state
from lsoc_env.render import draw
from lsoc_env.task.build import make_problem, refuse_keywords


class Snapshot(NamedTuple):
    """All that an env needs to go on from a moment. It holds the future: keep it from agents."""

    problem_key: str
    state: State
    draws: Array
    rng: np.random.Generator
    identity: str | None = None  # of the Problem. Those of earlier releases have its key alone.


class LoadCurtailmentEnv(gymnasium.Env[dict[str, Array], Array]):
    """Tell customers to curtail, hours ahead, while feeders fail and their neighbours overload.

    This is the class behind every `lsoc/` id, and `gymnasium.make(id).unwrapped` is an instance of
    it. A step is one hour. docs/environment.md and docs/event.md define every key and setting.

    Action:
        A `MultiDiscrete`. For each curtailable load it has the index of the level that is notified
        now, and comes into force after the load's notice time. A request that would cut a dwell
        period short leaves the level as it is, and `action_masks()` tells which those are. An entry
        for each distributed energy resource follows, where the task has them. Index 0 always means
        to do nothing.

    Observation:
        A `Dict` of flat float32 arrays, which together are a complete state. It has `hour`, `day`,
        `feeders_out`, `notified`, `locked`, and the per-load features `demand`, `relief`,
        `relief_deep` and `relief_ahead`. Where demand is uncertain, it has `error_factors` and
        `demand_error` too. With `observe="physical"`, as in Event, the features give way to
        `loading` and `planned_outages`. Each part of Event adds its own keys.

    Reward:
        In the paper's tasks it is the hour's net revenue less its overload penalties, unscaled, and
        `info` holds `revenue`, `penalty`, `cost` (the overload), `levels` and `rejected`. With the
        setting `dollars`, as in Event, it is minus the hour's cost in dollars, and `info` has each
        kind of cost in place of the first two.

    Start:
        An episode starts at hour 0, with the task's feeders out. Every load is at level 0 and is
        free to change.

    End:
        An episode is `terminated` after the task's last hour. Nothing truncates it.

    Args:
        task: The preset that an id stands for, such as `"Exp1"` or `"Event-v1"`.
        problem: A ready Problem, in place of `task` and `settings`.
        render_mode: `"rgb_array"` for a map, `"ansi"` for a few lines of text, or None.
        settings: Changes to the preset, such as `grid`, `grid_seed`, `history` and `contracts`.

    Attributes:
        problem: All that is fixed and that a dispatcher may know. A policy is built from it.
        action_space: The `MultiDiscrete` of `problem.n_choices`.
        observation_space: The `Dict` of the observation's keys.
        render_mode: As it was given.
        metadata: The render modes, and the frames per second of a video.
    """

    metadata = {"render_modes": ["rgb_array", "ansi"], "render_fps": 2}  # noqa: RUF012

    def __init__(
        self,
        task: str = "Exp1",
        problem: Problem | None = None,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise unknown("render_mode", render_mode, self.metadata["render_modes"])
        refuse_keywords(settings)
        if problem is not None and settings:
            raise InputError(f"a ready problem takes no settings, but got {', '.join(settings)}")
        self.problem = problem or make_problem(task, **settings)
        self.render_mode = render_mode
        self.action_space = spaces.MultiDiscrete(self.problem.n_choices)
        self._engine = Engine(self.problem, tabulated=True)
        self.observation_space = self._engine.observer.space()
        self._shape = self.problem.n_choices.shape
        self._state: State | None = None
        self._draws = np.empty(0)

    @property
    def spec(self) -> Any:
        """Gymnasium's record of the env, with the settings in JSON's types, as Minari stores it."""
        return vars(self).get("_spec")

    @spec.setter
    def spec(self, spec: Any) -> None:
        self._spec = spec and replace(spec, kwargs=plain(spec.kwargs))

    @property
    def state(self) -> State:
        """The internal State, as a batch of one. The observation holds all of it."""
        if self._state is None:
            raise gymnasium.error.ResetNeeded("call reset() first")
        return self._state

    @property
    def draws(self) -> Array:
        """(hours + 1, 1) the random draws W. They are the future: keep them from agents."""
        return self._draws

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Array], dict[str, Any]]:
        """Begin an episode, and draw all of its chance.

        Args:
            seed: The same seed gives the same random events, whatever the actions.
            options: `day` chooses one of the Problem's days. `failures` maps feeders' names to the
                hours at which they fail, and no other feeder then fails.

        Returns:
            The first observation, and an `info` that has the keys of a step's, all 0.
        """
        super().reset(seed=seed)
        draws = draw_episode(self.problem, self.np_random)[:, None]
        self._state, self._draws = start_episodes(self.problem, draws, options), draws
        observation = self._engine.observe_one(self._state, draws[0])
        return observation, reset_info(self.problem, self._engine.ledger)

    def step(self, action: Array) -> tuple[dict[str, Array], float, bool, bool, dict[str, Any]]:
        """Play one hour.

        Args:
            action: (entries,) the index of a choice for each entry.

        Returns:
            The next observation, the reward, `terminated`, `truncated` and `info`.

        Raises:
            InputError: The action lies outside the action space.
        """
        self._state, result = self._play(self.state, action, self._draws)
        return result

    def _play(self, state: State, action: Array, draws: Array) -> tuple[State, Any]:
        problem, hour = self.problem, state.hour.item() + 1
        if hour > problem.hours:
            raise gymnasium.error.ResetNeeded("the episode is over; call reset()")
        requests = as_action(action, self._shape)[None]
        state, outcome = transition(self._engine, state, requests, row := draws[hour])
        totals, ledger = outcome.totals[0], () if outcome.ledger is None else outcome.ledger[0]
        lost_kw = None if outcome.lost_kw is None else outcome.lost_kw[0]
        levels, rejected = outcome.levels[0], outcome.rejected[0]
        info = step_info(self._engine.ledger, levels, rejected, totals, ledger, lost_kw)
        cost_usd = None if outcome.cost_usd is None else outcome.cost_usd.item()
        reward = reward_of(totals.item, cost_usd)
        observation = self._engine.observe_one(state, row)
        return state, (observation, reward, hour == problem.hours, False, info)

    def action_masks(self) -> Array:
        """Tell which requests would be accepted now.

        Returns:
            (choices,) booleans, for every choice of every entry in turn, as sb3-contrib expects.
        """
        return np.asarray(action_masks(self.problem, self.state)[0])

    def snapshot(self) -> Snapshot:
        """Save the present moment, with the random state. It holds the real future of the episode.

        Returns:
            A picklable value for `restore`.
        """
        problem, rng = self.problem, copy.deepcopy(self.np_random)
        return Snapshot(problem.key, self.state, self._draws, rng, problem.identity)

    def restore(self, snapshot: Snapshot) -> dict[str, Array]:
        """Go back to a saved moment.

        Args:
            snapshot: What `snapshot` returned, in this env or in one with an equal Problem.

        Returns:
            The observation at that moment.
        """
        problem = self.problem
        if snapshot.problem_key != problem.key and not (
            _fits(problem, snapshot) and agrees(snapshot.identity, problem.identity, "the snapshot")
        ):
            raise InputError("the snapshot is of another problem")
        self._state, self._draws = snapshot.state, snapshot.draws
        self.np_random = copy.deepcopy(snapshot.rng)
        return self._engine.observe_one(self._state, self._draws[self._state.hour.item()])

    def what_if(
        self, actions: Sequence[Array], failures: Mapping[str, int] | None = None
    ) -> list[tuple[dict[str, Array], float, bool, bool, dict[str, Any]]]:
        """Play a supposed scenario from now on, without changing the env.

        The true future plays no part. Only the supposed feeders fail, none is repaired, and demand
        and compliance take their expected values. `lsoc_env.Simulator` samples all of these.

        Args:
            actions: (hours, entries) an action for each of the coming hours.
            failures: Maps feeders' names to the hour of the episode from which each is out.

        Returns:
            A list with what `step` would return for each action.
        """
        problem, state = self.problem, self.state
        now = state.hour.item()
        if now + len(actions) > problem.hours:
            raise InputError(f"{len(actions)} actions, but {problem.hours - now} hours are left")
        path = np.zeros((problem.hours + 1, state.out.shape[1]), bool)
        for name, hour in (failures or {}).items():
            path[max(hour, 0) :, problem.grid.feeder_index(name)] = True
        draws = supposed_draws(problem, path)[:, None]
        state, results = state._replace(out=state.out | path[now]), []
        for action in actions:
            state, result = self._play(state, action, draws)
            results.append(result)
        return results

    def render(self) -> Any:
        """Show the present state.

        Returns:
            An RGB picture (height, width, 3) of bytes, a text or None, by the `render_mode`.
        """
        if self.render_mode is None:
            return None
        return draw(self.render_mode, self.problem, self.state)


def _fits(problem: Problem, snapshot: Snapshot) -> bool:
    """Whether its arrays have this Problem's shapes."""
    draws = supposed_draws(problem)[:, None]
    pairs = zip(
        (draws, *initial_state(problem, draws[0])), (snapshot.draws, *snapshot.state), strict=True
    )
    is_alike = all((a.shape, a.dtype) == (b.shape, b.dtype) for a, b in pairs)
    return is_alike and snapshot.state.day.item() < len(problem.demand.start)


def step_info(
    ledger: Ledger, levels: Array, rejected: Array, totals: Any, figures: Any, lost_kw: Array | None
) -> dict[str, Any]:
    """From the columns of an Outcome's totals and ledger: numbers for one env, arrays for many."""
    info = {"levels": levels, "rejected": rejected}
    if not ledger.costs:
        info["revenue"], info["penalty"] = totals[REVENUE], totals[PENALTY]
    info["cost"] = totals[OVERLOAD]
    if len(figures):
        info.update(zip(ledger.names, figures, strict=True))
    if lost_kw is not None:
        info["lost_kw"] = lost_kw
    return info


def batch_info(ledger: Ledger, outcome: Outcome) -> dict[str, Any]:
    """A vector env's `info`, in which `_KEY` marks the envs that have a `KEY`: here, all."""
    figures = () if outcome.ledger is None else outcome.ledger.T
    totals, lost_kw = outcome.totals.T, outcome.lost_kw
    info = step_info(ledger, outcome.levels, outcome.rejected, totals, figures, lost_kw)
    return marked(info, len(outcome.levels))


def marked(info: dict[str, Any], batch: int) -> dict[str, Any]:
    return info | {f"_{name}": np.ones(batch, bool) for name in info}


def by_env(batch: dict[str, Any]) -> list[dict[str, Any]]:
    """A dict for each env, without the keys that `marked` adds."""
    columns = {key: values for key, values in batch.items() if not key.startswith("_")}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def reset_info(problem: Problem, ledger: Ledger, *batch: int) -> dict[str, Any]:
    """A step's `info` with nothing in it but zeros. Recorders need the same keys at every step."""
    names_loads = problem.parts and problem.names_lost_load
    return step_info(
        ledger,
        levels=np.zeros((*batch, len(problem.contracts))),
        rejected=np.zeros((*batch, len(problem.n_choices)), bool),
        totals=np.zeros((UNSERVED_KVA + 1, *batch)),
        figures=np.zeros((len(ledger.names), *batch)) if problem.parts else (),
        lost_kw=np.zeros((*batch, len(problem.grid.loads.kw)), np.float32) if names_loads else None,
    )
