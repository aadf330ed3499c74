"""The system model S' = S^M(S, u, W): one function over a batch of envs.

Its result depends on its arguments alone. It changes none of them, but for the Engine's buffers.
"""

from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError
from lsoc_env.engine.core import Engine
from lsoc_env.engine.outcome import BRIEF, DETAIL, Detail, Outcome
from lsoc_env.model.part import Hour
from lsoc_env.model.state import State

_INT64 = np.dtype(np.int64)
_ONE = np.ones(1, np.int64)  # NumPy adds an array sooner than a Python int


class Undone(NamedTuple):
    """Relief that is taken back before the flows are solved, to value it at other flows."""

    relief_kw: Array  # (batch, loads)
    shed_kw: Array  # (batch, curtailable) the share of that which is customers', with its kvar


def transition(
    engine: Engine,
    state: State,
    action: Array,
    draws: Array,
    keep: int = BRIEF,
    undone: Undone | None = None,
) -> tuple[State, Outcome]:
    """Play one hour with the requests `action` (batch, entries) and the `draws` (batch,)."""
    problem, contracts, part_state = engine.problem, engine.problem.contracts, state.part_state
    if by_stage := problem.parts or keep == DETAIL:
        hour = engine.workspace.open(state, action, draws)
        for check_requests in problem.stages.check_requests:
            check_requests(hour)
        action, refused = hour.core.requests["contracts"]
    notified, locked, levels, rejected = contracts.give_notices(
        state.notified, state.locked, action
    )
    shed_share = contracts.shed_shares(levels, draws)

    if by_stage:
        refused |= rejected
        outcome = _play_stages(engine, hour, levels, shed_share, keep, undone)
        out, part_state = hour.next_out, engine.workspace.part_state.copy()
    else:  # nothing acts between demand and flows, so tables may serve
        totals, overload = engine.totals(state, shed_share, not keep)
        out = problem.failures.next_outages(state.hour, state.out, overload, draws)
        edge_flow = engine.settlement.buffers.edge_flow.copy() if keep else None
        outcome = Outcome(levels, shed_share, rejected, totals, edge_flow)

    error = state.error
    if error.size:
        error = problem.demand.next_error(error, draws["error"])
    return State(state.hour + _ONE, state.day, out, error, notified, locked, part_state), outcome


def _play_stages(
    engine: Engine, hour: Hour, levels: Array, shed_share: Array, keep: int, undone: Undone | None
) -> Outcome:
    """All that follows the curtailment."""
    problem, stages, core = engine.problem, engine.problem.stages, hour.core
    state, space, buffers = core.before, engine.workspace, engine.settlement.buffers
    totals, loads = engine.write_loads(state, shed_share, hour.state), buffers.loads
    core.levels, core.dead = levels, problem.network.dead(state.out)
    for change_loads in stages.change_loads:
        change_loads(hour)
    added_kw = {}
    for act in stages.act:
        before_kw = hour.net_load_kw.copy() if keep == DETAIL else None
        act(hour)
        if before_kw is not None:
            added_kw[act.__self__.kind] = hour.net_load_kw - before_kw  # type: ignore[attr-defined]
    if undone:
        hour.net_load_kw += undone.relief_kw
        hour.shed_kw -= undone.shed_kw

    engine.solve_flows(state)
    if keep == DETAIL:
        wanted = hour.net_load_kw.copy(), buffers.port_flow.copy()
    engine.settle_flows(totals, hour)
    for after_flows in stages.after_flows:
        after_flows(hour)

    hour.next_out = problem.failures.next_outages(
        state.hour, state.out, buffers.overload, hour.draws, core.susceptibility, hour.hazard
    )
    for after_failures in stages.after_failures:
        after_failures(hour)
    for end_hour in stages.end_hour:
        end_hour(hour)

    detail = None
    if keep == DETAIL:
        detail = Detail(
            served=hour.served.copy(),
            demand_kw=loads.demand_kw.copy(),
            shed_kw=loads.shed_kw.copy(),
            rebound_kw=loads.rebound_kw.copy(),
            added_kw=added_kw,
            by_unit=core.by_unit,
            wanted_kw=wanted[0],
            wanted_flow=wanted[1],
            net_load_kw=hour.net_load_kw.copy(),
            cut_kw=loads.lost_kw.copy(),
            overheated_kwh=np.zeros(engine.batch) + hour.tally.get("overheated_kwh", 0),
            hazard=problem.failures.stress * buffers.overload + hour.hazard,
        )
    cost_usd = engine.ledger.close(hour, loads, space.ledger, totals)
    edge_flow = buffers.edge_flow.copy() if keep else None
    lost_kw = loads.lost_kw.copy() if problem.names_lost_load else None
    rejected, ledger = space.rejected.copy(), space.ledger.copy()
    return Outcome(
        levels, shed_share, rejected, totals, edge_flow, ledger, cost_usd, lost_kw, detail
    )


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
