"""The value of each notice, what it relieves, and whether it is worth giving.

A notice is given partly against failures that may come, so its value is a mean over sampled
scenarios s, which the env's transition plays with the notice and without it:

    value = mean_s Σ_t counts[s, t] · (gain_with[s, t] − gain_without[s, t])
    gain  = reward − Σ over live feeders of hazard · failure_cost

Both meet the same failures, and `hazard`, which heat and overload add, prices those that a notice
makes rarer. An hour `counts` until a notice given after the scenario's first failure would take
effect, since from then on the plan is made anew.
"""

from collections.abc import Iterator

import numpy as np

from experiments.dispatch.ac_check import linear_flows
from experiments.dispatch.notices import SENT, Notice, notices_of
from experiments.dispatch.trajectory import Trajectory
from experiments.scoring.progress import progress
from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import listing
from lsoc_env.engine.core import Engine
from lsoc_env.grid.model import KINDS
from lsoc_env.model.failures import FAILS, HOLDS
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import State
from lsoc_env.valuation.failures import priced_failures
from lsoc_env.valuation.scenarios import Trajectories, latin_hypercube_draws, play_on
from policies.options import Stochastic

SAMPLES, SAMPLES_ON_LARGE, LARGE_FROM_LOADS = 1024, 256, 200
SAMPLING_STREAM = 23  # second word of the random seed; the policies' samples are others


class _Scenarios:
    """Sampled under the plan's `actions` (hours, entries), and then held fixed."""

    def __init__(self, problem: Problem, state: State, actions: Array) -> None:
        count = SAMPLES if len(problem.margin) < LARGE_FROM_LOADS else SAMPLES_ON_LARGE
        self._engine, self._start = Engine(problem, count), state.take([0] * count)
        rng = np.random.default_rng([0, SAMPLING_STREAM])
        self._draws = latin_hypercube_draws(problem, rng, problem.hours, count)
        self._failure_costs = np.zeros(state.out.shape[1])
        if not problem.is_plain and not problem.failures_are_fixed:
            engine = Engine(problem, len(self._failure_costs) + 1)
            self._failure_costs = priced_failures(engine, state, Stochastic().caution)

        out = np.array([hour.out for hour in self._play(actions)])  # (hours, scenarios, feeders)
        fails = out[1:] & ~out[:-1] & ~problem.failures.scheduled[1 : problem.hours, None]
        # The first hour with a feeder out by chance, or one past the horizon.
        self._first_failure = 1 + np.r_[fails.any(2), np.ones((1, count), bool)].argmax(0)
        # Later failures would only cost time.
        matters = self._counts(problem.contracts.notice_hours.max())[1:, :, None]
        self._draws["failure"] = HOLDS
        self._draws["failure"][:-1][fails & matters] = FAILS
        self.adopt(actions)

    def adopt(self, actions: Array) -> None:
        self.actions, self._planned = actions, self._gains(actions)

    def _play(self, actions: Array) -> Iterator[Trajectories]:
        def decide(batch: State) -> Array:
            return np.tile(actions[batch.hour[0]], (len(batch.hour), 1))

        return play_on(self._engine, self._start, self._draws, decide)

    def _gains(self, actions: Array) -> Array:
        """(hours, scenarios)."""
        hours = self._play(actions)
        return np.array([h.reward - (h.hazard * ~h.out) @ self._failure_costs for h in hours])

    def _counts(self, notice_hours: int) -> Array:
        return np.arange(len(self._draws))[:, None] < self._first_failure + notice_hours

    def gain_over(self, actions: Array, notice_hours: int) -> float:
        """What the plan is expected to gain over these other actions."""
        difference = self._planned - self._gains(actions)
        return float((difference * self._counts(notice_hours)).sum(0).mean())


def worthwhile(
    problem: Problem, state: State, given: list[Notice], trajectory: Trajectory
) -> tuple[Trajectory, list[Notice], float]:
    """A plan that is worth at least as much as no new notice, its notices, and that worth.

    From one that is worth less, the notices that lose are dropped. That changes the others' values,
    so they are valued anew until none is below 0. If they still lose together, all go. This ends,
    as each pass removes or puts off a change.
    """
    contracts, scenarios, has_lost = problem.contracts, None, False
    unchanged = trajectory.actions.copy()
    unchanged[:, : len(contracts)] = state.notified[0, -1]
    while True:
        notices = notices_of(problem, given, trajectory.played.levels)
        if not (new := [notice for notice in notices if notice.status != SENT]):
            return trajectory, notices, 0.0
        scenarios = scenarios or _Scenarios(problem, state, trajectory.actions)
        with progress("valuing", len(new)) as advance:
            for notice in new:
                notice.value = scenarios.gain_over(*_without(problem, scenarios.actions, notice))
                advance()
        value = scenarios.gain_over(unchanged, round(contracts.notice_hours.mean()))
        has_lost |= value < 0
        dropped = set()  # their loads, whose other notices are then out of date
        for notice in sorted((n for n in new if has_lost and n.value < 0), key=lambda n: n.value):
            actions, lead = _without(problem, scenarios.actions, notice)
            if notice.load not in dropped and scenarios.gain_over(actions, lead) < 0:
                scenarios.adopt(actions)
                dropped.add(notice.load)
        if value < 0 and not dropped:
            scenarios.adopt(unchanged)
        revised = Trajectory.of(problem, scenarios.actions, state)
        if np.array_equal(revised.played.levels, trajectory.played.levels):
            _set_relieves(problem, trajectory, new)
            return trajectory, notices, value
        trajectory = revised


def _without(problem: Problem, actions: Array, notice: Notice) -> tuple[Array, int]:
    """The actions in which the level before this notice goes on, and its hours of notice."""
    lead, actions = int(problem.contracts.notice_hours[notice.load]), actions.copy()
    actions[notice.start - lead : notice.end - lead, notice.load] = notice.before
    return actions, lead


def _set_relieves(problem: Problem, trajectory: Trajectory, notices: list[Notice]) -> None:
    overload = _overload(problem, trajectory, trajectory.played.levels)
    for notice in notices:
        levels, before = trajectory.played.levels.copy(), (notice.load, notice.before)
        levels[notice.start : notice.end, notice.load] = problem.contracts.levels[before]
        notice.relieves = _most_relieved(problem, _overload(problem, trajectory, levels) - overload)


def _overload(problem: Problem, trajectory: Trajectory, levels: Array) -> Array:
    """(components,) Σ_t [loading − 1]⁺ by the linear model, if no feeder fails by chance."""
    flow_kw = linear_flows(problem, levels, trajectory.more_kw)[:, problem.network.radial.edge]
    return np.asarray((np.abs(flow_kw) / problem.costs.limit_kw - 1).clip(min=0).sum(0))


def _most_relieved(problem: Problem, relief: Array) -> str:
    """The components with at least a tenth of the greatest relief."""
    grid, count = problem.grid, (relief > max(0.1 * relief.max(), 1e-4)).sum()
    ranked = problem.network.radial.branch[np.argsort(-relief, kind="stable")[:count]]
    return listing((f"{KINDS[grid.feeders.kind[b]]} {grid.branches.name[b]}" for b in ranked), 3)
