"""S: all that changes in an episode, as arrays with a leading batch axis."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.model.core_part import Core
from lsoc_env.model.part import Hour
from lsoc_env.model.problem import Problem

Observation = Mapping[str, Array]


class State(NamedTuple):
    hour: Array  # (batch,)
    day: Array  # (batch,) which of the Problem's days
    out: Array  # (batch, feeders) in this hour
    error: Array  # (batch, factors) of the forecast, in this hour
    # (batch, depth, curtailable) the level's index in this hour and the next ones, as notified so
    # far. From a load's notice time on, it repeats the latest notice.
    notified: Array
    locked: Array  # (batch, curtailable) steps until another level may be notified
    part_state: Array  # (batch, width) float32; `Problem.named` gives its variables by name

    def take(self, envs: Array | slice | list[int]) -> "State":
        return State(*(part[envs] for part in self))


def drawn_day(problem: Problem, draws: Array) -> Array:
    """No feeder fails by chance before hour 0, so the first one's draw is free to pick the day."""
    if (n_days := len(problem.demand.start)) == 1:
        return np.zeros(len(draws), np.int64)
    return np.asarray(draws["failure"][:, 0] % 1 * n_days).astype(np.int64)


def initial_state(problem: Problem, draws: Array, day: Array | None = None) -> State:
    """The state at hour 0, from the first row of each env's draws (batch,)."""
    contracts, batch = problem.contracts, len(draws)
    state = State(
        np.zeros(batch, np.int64),
        drawn_day(problem, draws) if day is None else day,
        problem.failures.first_outages(draws),
        problem.demand.first_error(draws["error"]),
        np.zeros((batch, contracts.depth, len(contracts)), np.int8),
        np.zeros((batch, len(contracts)), np.int16),
        np.zeros((batch, problem.part_state_width), np.float32),
    )
    if problem.parts:
        hour = hour_of(problem, state, draws)
        for part in problem.parts:
            part.start(hour)
    return state


def hour_of(problem: Problem, state: State, draws: Array | None = None) -> Hour:
    """A State as parts see it outside a step, in the same arrays."""
    hour = Hour()
    hour.index, hour.day, hour.out, hour.draws = state.hour, state.day, state.out, draws
    hour.state, hour.core = problem.named(state.part_state), Core(problem)
    return hour


def allowed_levels(problem: Problem, state: State) -> Array:
    """(batch, curtailable, most levels): the requests to contracts that would be accepted."""
    allowed = problem.contracts.allowed(state.notified, state.locked)
    if problem.budget:
        allowed &= problem.budget.affordable(problem.named(state.part_state), state.notified)
    return allowed


def action_masks(problem: Problem, state: State) -> Array:
    """(batch, choices of all entries in turn): the requests that would be accepted."""
    masks = [allowed_levels(problem, state)[:, problem.contracts.exists]]
    if problem.resources:
        hour = hour_of(problem, state)
        masks += [units.allowed(hour).reshape(len(state.hour), -1) for units in problem.resources]
    return np.concatenate(masks, axis=1)


def failure_paths(problem: Problem, draws: Array) -> Array:
    """The feeders out (batch, hours, feeders) under whole episodes' draws, with no cascade."""
    paths = [problem.failures.first_outages(draws[:, 0])]
    calm = np.zeros(paths[0].shape)
    for hour in range(problem.hours - 1):
        now = np.full(len(draws), hour)
        paths.append(problem.failures.next_outages(now, paths[-1], calm, draws[:, hour + 1]))
    return np.stack(paths, axis=1)
