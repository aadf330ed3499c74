"""The system model S' = S^M(S, u, W): one function over a batch of envs.

Its result depends on its arguments alone, and it changes none of the State, the action and the
draws. It does overwrite these buffers of the Engine, which callers may read until its next step:

- `engine.settlement.buffers`: the hour's loads and flows, unless tables settle the step.
- `engine.workspace`: what the parts computed in the hour.
- `engine.flows.outages`: the factors for the State's outages, and the loads that are `served`.
"""

from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError
from lsoc_env.engine.core import Engine
from lsoc_env.engine.settlement import PENALTY, REVENUE
from lsoc_env.model.part import Hour
from lsoc_env.model.state import State

_INT64 = np.dtype(np.int64)
_ONE = np.ones(1, np.int64)  # NumPy adds an array sooner than a Python int


class Outcome(NamedTuple):
    """What happened in the hour just played."""

    levels: Array  # (batch, curtailable) the fractions in force
    shed_share: Array  # (batch, curtailable) the fractions that customers really shed
    rejected: Array  # (batch, entries of an action) requests that were not allowed
    totals: Array  # (batch, the columns named in `settlement`)
    ledger: Array | None = None  # (batch, `Ledger.names`), where the Problem has parts
    lost_kw: Array | None = None  # (batch, loads) cut off or shed at the limit, where it names them

    @property
    def reward(self) -> Array:
        return np.asarray(self.totals[:, REVENUE] - self.totals[:, PENALTY])


def transition(engine: Engine, state: State, action: Array, draws: Array) -> tuple[State, Outcome]:
    """Play one hour with the requests `action` (batch, entries) and the `draws` (batch,)."""
    problem, contracts, part_state = engine.problem, engine.problem.contracts, state.part_state
    if problem.parts:
        hour = engine.workspace.open(state, action, draws)
        action, refused = engine.workspace.by_kind["contracts"]
        if problem.budget:
            action = problem.budget.spend(
                hour.part_state, state.notified, state.locked, action, refused
            )
    notified, locked, levels, rejected = contracts.give_notices(
        state.notified, state.locked, action
    )
    shed_share = contracts.shed_shares(levels, draws)

    if problem.parts:
        refused |= rejected
        outcome = _play_parts(engine, state, hour, levels, shed_share)
        out, part_state = hour.next_out, engine.workspace.part_state.copy()
    else:  # nothing acts between demand and flows, so tables may serve
        totals, overload = engine.totals(state, shed_share)
        out = problem.failures.next_outages(state.hour, state.out, overload, draws)
        outcome = Outcome(levels, shed_share, rejected, totals)

    error = state.error
    if error.size:
        error = problem.demand.next_error(error, draws["error"])
    return State(state.hour + _ONE, state.day, out, error, notified, locked, part_state), outcome


def _play_parts(
    engine: Engine, state: State, hour: Hour, levels: Array, shed_share: Array
) -> Outcome:
    """All that follows the curtailment."""
    problem, space = engine.problem, engine.workspace
    totals = engine.loads(state, shed_share, hour.part_state.get("demand_factor"))
    hour.levels = levels
    if problem.rebound:
        problem.rebound.run(hour)
    for resource in problem.resources:
        resource.act(hour, *space.by_kind[resource.kind])
    hour.dead, buffers = problem.network.dead(state.out), engine.settlement.buffers
    if names_lost_load := problem.names_lost_load:
        buffers.loads.lost_kw.fill(0)
    engine.network(state, totals, hour)
    if problem.transformers:
        problem.transformers.run(hour)
    if problem.voltages:
        problem.voltages.measure(hour, problem.network, buffers.net_current)
    if problem.hazards:
        problem.hazards.run(hour)
    hour.next_out = problem.failures.next_outages(
        state.hour, state.out, buffers.overload, hour.draws, hour.susceptibility, hour.hazard
    )
    if problem.repair:
        problem.repair.bring_back(hour, problem.failures.scheduled)
    if problem.weather:
        problem.weather.run(hour)
    if problem.end_charge:
        problem.end_charge.collect(hour, problem.parts)
    engine.ledger.close(hour, buffers.loads, space.ledger, totals)
    lost_kw = buffers.loads.lost_kw.copy() if names_lost_load else None
    return Outcome(levels, shed_share, space.rejected.copy(), totals, space.ledger.copy(), lost_kw)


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
        raise InputError("an action must hold whole numbers: the index of each entry's choice")
    return np.ascontiguousarray(array, np.int64)
