"""The system model S' = S^M(S, u, W): pure functions over arrays with a leading batch axis.

The draws W of an episode are uniform numbers, (hours + 1, width), made apart from any action.
Row 0 sets the start, and row t + 1 goes with step t. A row has a number for each feeder, one for
the sure failure, one for each factor of the forecast error, and one for each customer if any
complies only in part.
"""

from typing import NamedTuple

import numpy as np

from lsoc_env.arrays import Array
from lsoc_env.contracts import give_notices
from lsoc_env.demand.model import normal
from lsoc_env.errors import InputError
from lsoc_env.failures import FAILS, HOLDS, next_outages
from lsoc_env.problem import Problem
from lsoc_env.settlement import BY_FEEDER, PENALTY, REVENUE


class State(NamedTuple):
    hour: Array  # (batch,)
    day: Array  # (batch,) which of the Problem's days
    out: Array  # (batch, feeders) in this hour
    error: Array  # (batch, factors) of the forecast, in this hour
    # (batch, depth, curtailable) the level's index in this hour and the next ones, as notified so
    # far. From a load's notice time on, it repeats the latest notice.
    notified: Array
    locked: Array  # (batch, curtailable) steps until another level may be notified

    def take(self, envs: Array | slice | list[int]) -> "State":
        return State(*(part[envs] for part in self))

    def outages(self) -> list[bytes]:
        """Each env's feeders out, as a cache key."""
        flat, width = self.out.tobytes(), self.out.shape[1]
        if len(flat) == width:
            return [flat]
        return list(np.frombuffer(flat, f"V{width}").tolist())


class Outcome(NamedTuple):
    """What happened in the hour just played."""

    levels: Array  # (batch, curtailable) the fractions in force
    rejected: Array  # (batch, curtailable) requests that broke the dwell rule
    totals: Array  # (batch, the columns named in `settlement`)

    @property
    def reward(self) -> Array:
        return np.asarray(self.totals[:, REVENUE] - self.totals[:, PENALTY])


def draw_episode(problem: Problem, rng: np.random.Generator) -> Array:
    """W for one episode."""
    width = len(problem.failures.nearness) + 1 + problem.demand.n_factors
    if not problem.contracts.all_comply:
        width += len(problem.contracts)
    return rng.random((problem.hours + 1, width))


def supposed_draws(problem: Problem, path: Array | None = None) -> Array:
    """W in which the feeders in `path` (hours, feeders) fail and no others; all else is average."""
    draws = np.full_like(draw_episode(problem, np.random.default_rng(0)), 0.5)
    n_feeders = len(problem.failures.nearness)
    draws[:, :n_feeders], draws[:, n_feeders] = HOLDS, -1
    if path is not None:
        draws[: len(path), :n_feeders][path] = FAILS
    return draws


def initial_state(problem: Problem, draws: Array) -> State:
    """The state at hour 0, from the first row of each env's draws (batch, width)."""
    failures, demand, contracts = problem.failures, problem.demand, problem.contracts
    batch, n_feeders, n_days = len(draws), len(failures.nearness), len(demand.start)
    hour = np.zeros(batch, np.int64)
    out = failures.scheduled[hour] | (draws[:, :n_feeders] == FAILS)
    live, pick = np.flatnonzero(~failures.scheduled[0]), draws[:, n_feeders]
    if failures.sure_failure_hour == 0 and len(live):  # any live feeder, with equal chance
        out[np.flatnonzero(pick >= 0), live[(pick[pick >= 0] * len(live)).astype(int)]] = True
    # No feeder fails by chance before hour 0, so the first one's draw is free to pick the day.
    day = (draws[:, 0] % 1 * n_days).astype(np.int64)
    error = draws[:, n_feeders + 1 : n_feeders + 1 + demand.n_factors]
    return State(
        hour,
        day,
        out,
        (normal(error) if demand.n_factors else error).astype(np.float32),
        np.zeros((batch, contracts.depth, len(contracts)), np.int8),
        np.zeros((batch, len(contracts)), np.int16),
    )


def transition(
    problem: Problem, state: State, action: Array, draws: Array, *flows: Array
) -> tuple[State, Outcome]:
    """Play one hour with the requests `action` (batch, curtailable) and `draws` (batch, width).

    An optional last argument (batch, edges) receives the hour's flows.
    """
    contracts = problem.contracts
    notified, locked, levels, rejected, invalid = give_notices(
        state.notified,
        state.locked,
        action,
        contracts.n_levels,
        contracts.levels,
        contracts.dwell_hours,
        contracts.notice_hours,
    )
    if invalid >= 0:
        raise InputError(
            f"action[{invalid}], for load {problem.grid.loads.name[contracts.load[invalid]]}, "
            f"must be a level's index from 0 to {contracts.n_levels[invalid] - 1}"
        )
    cut = levels
    if not contracts.all_comply:
        cut = levels * contracts.delivered(draws[:, -len(contracts) :])
    totals = problem.settlement.totals(
        state.day, state.hour, state.error, state.outages(), cut, *flows
    )
    out, error = evolve(problem, state, totals[:, BY_FEEDER:], draws)
    following = State(state.hour + 1, state.day, out, error, notified, locked)
    return following, Outcome(levels, rejected, totals)


def evolve(problem: Problem, state: State, overload: Array, draws: Array) -> tuple[Array, Array]:
    """The next hour's feeders out and forecast error, after an `overload` (batch, feeders)."""
    failures, error = problem.failures, state.error
    out = next_outages(
        state.hour,
        state.out,
        overload,
        draws,
        failures.scheduled,
        failures.hazard,
        failures.nearness,
        failures.stress,
        failures.sure_failure_hour,
    )
    if error.size:
        first = out.shape[1] + 1
        error = problem.demand.next_error(error, draws[:, first : first + error.shape[1]])
    return out, error


def failure_paths(problem: Problem, draws: Array) -> Array:
    """The feeders out (batch, hours, feeders) under whole episodes' draws, without stress."""
    state = initial_state(problem, draws[:, 0])
    paths, calm = [state.out], np.zeros(state.out.shape)
    for hour in range(1, problem.hours):
        out, error = evolve(problem, state, calm, np.ascontiguousarray(draws[:, hour]))
        state = state._replace(hour=state.hour + 1, out=out, error=error)
        paths.append(out)
    return np.stack(paths, axis=1)


def as_action(action: object, shape: tuple[int, ...]) -> Array:
    """Check that an action has this shape and holds whole numbers."""
    array = np.asarray(action)
    if array.shape != shape:
        raise InputError(f"an action must have the shape {shape}, not {array.shape}")
    if array.dtype.kind not in "iub" and not (
        array.dtype.kind == "f" and np.isfinite(array).all() and (array % 1 == 0).all()
    ):
        raise InputError("an action must hold whole numbers: the index of each load's level")
    return np.ascontiguousarray(array, np.int64)
