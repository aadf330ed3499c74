"""The system model S' = S^M(S, u, W): pure functions over arrays with a leading batch axis.

The draws W of an episode are uniform numbers, (hours + 1, width), made apart from any action.
Row 0 sets the start, and row t + 1 goes with step t. A row has a number for each feeder, one for
the sure failure, one for each factor of the forecast error, and one for each customer if any
complies only in part.
"""

from typing import Any, NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError
from lsoc_env.demand.model import normal
from lsoc_env.engine.pricing import PENALTY, REVENUE
from lsoc_env.model.failures import FAILS, HOLDS
from lsoc_env.model.problem import Problem

_INT64 = np.dtype(np.int64)
_ONE = np.ones(1, np.int64)  # NumPy adds an array sooner than a Python int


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

    def keys(self, with_day: bool) -> list[Any]:
        """Each env's feeders out as bytes, for a cache; paired with its day if asked."""
        flat, width = self.out.tobytes(), self.out.shape[1]
        keys = [flat] if len(flat) == width else np.frombuffer(flat, f"V{width}").tolist()
        return list(zip(keys, self.day.tolist(), strict=True)) if with_day else keys


class Outcome(NamedTuple):
    """What happened in the hour just played."""

    levels: Array  # (batch, curtailable) the fractions in force
    cut: Array  # (batch, curtailable) the fractions that customers really shed
    rejected: Array  # (batch, curtailable) requests that broke the dwell rule
    totals: Array  # (batch, the columns named in `pricing`)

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
    out = failures.scheduled[0] | (draws[:, :n_feeders] == FAILS)
    if failures.sure_failure_hour == 0 and not failures.scheduled[0].all():
        live, pick = np.flatnonzero(~failures.scheduled[0]), draws[:, n_feeders]  # equal chances
        out[np.flatnonzero(pick >= 0), live[(pick[pick >= 0] * len(live)).astype(int)]] = True
    # No feeder fails by chance before hour 0, so the first one's draw is free to pick the day.
    day = (draws[:, 0] % 1 * n_days).astype(np.int64) if n_days > 1 else hour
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
    problem: Problem, state: State, action: Array, draws: Array
) -> tuple[State, Outcome]:
    """Play one hour with the requests `action` (batch, curtailable) and `draws` (batch, width)."""
    contracts = problem.contracts
    notified, locked, levels, rejected = contracts.give_notices(
        state.notified, state.locked, action
    )
    cut = levels
    if not contracts.all_comply:
        cut = levels * contracts.delivered(draws[:, -len(contracts) :])
    totals, overload = problem.settlement.totals(state, cut)
    out, error = evolve(problem, state, overload, draws)
    following = State(state.hour + _ONE, state.day, out, error, notified, locked)
    return following, Outcome(levels, cut, rejected, totals)


def evolve(problem: Problem, state: State, overload: Array, draws: Array) -> tuple[Array, Array]:
    """The next hour's feeders out and forecast error, after an `overload` (batch, feeders)."""
    out, error = problem.failures.next_outages(state.hour, state.out, overload, draws), state.error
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
    if array.dtype is _INT64 and array.flags.c_contiguous:
        return array
    if array.dtype.kind not in "iub" and not (
        array.dtype.kind == "f" and np.isfinite(array).all() and (array % 1 == 0).all()
    ):
        raise InputError("an action must hold whole numbers: the index of each load's level")
    return np.ascontiguousarray(array, np.int64)
