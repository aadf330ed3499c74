"""The system model S' = S^M(S, u, W): one pure function over a batch of envs."""

from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError
from lsoc_env.engine.core import Engine
from lsoc_env.engine.settlement import PENALTY, REVENUE
from lsoc_env.model.state import State

_INT64 = np.dtype(np.int64)
_ONE = np.ones(1, np.int64)  # NumPy adds an array sooner than a Python int


class Outcome(NamedTuple):
    """What happened in the hour just played."""

    levels: Array  # (batch, curtailable) the fractions in force
    cut: Array  # (batch, curtailable) the fractions that customers really shed
    rejected: Array  # (batch, curtailable) requests that broke the dwell rule
    totals: Array  # (batch, the columns named in `settlement`)

    @property
    def reward(self) -> Array:
        return np.asarray(self.totals[:, REVENUE] - self.totals[:, PENALTY])


def transition(engine: Engine, state: State, action: Array, draws: Array) -> tuple[State, Outcome]:
    """Play one hour with the requests `action` (batch, curtailable) and the `draws` (batch,)."""
    problem, contracts = engine.problem, engine.problem.contracts
    notified, locked, levels, rejected = contracts.give_notices(
        state.notified, state.locked, action
    )
    cut = levels if contracts.all_comply else levels * contracts.delivered(draws)
    totals, overload = engine.totals(state, cut)
    out = problem.failures.next_outages(state.hour, state.out, overload, draws)
    error = (
        problem.demand.next_error(state.error, draws["error"]) if state.error.size else state.error
    )
    following = State(state.hour + _ONE, state.day, out, error, notified, locked)
    return following, Outcome(levels, cut, rejected, totals)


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
