"""Holding an imported grid's flows against the solution of the program that it came from."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import listing
from lsoc_env.grid.model import BASE_KVA, CABLE, KINDS, SECONDARY, TRANSFORMER, Grid

TOLERANCE = 0.1  # of a rating
MOST_NAMED = 5
DC_MARK, AC_MARK = " (DC flow)", " (AC flow)"
NOT_CONVERGED = (
    "warning: the AC power flow of {} does not converge at nominal load; check the units of the "
    "loads and impedances"
)


class Solution(NamedTuple):
    by: str  # whose it is
    kw: Array  # (branches,) into the start
    loading: Array  # (branches,) of the most loaded phase
    load_kw: float  # that all loads take in it


def compare(grid: Grid, reference: Solution) -> list[str]:
    """Notes on our DC flow, and then on our AC currents. `notes_for` picks those of one."""
    flow_kw, (power_kw, current_kva) = _dc_flows(grid), _ac_flows(grid)
    return [
        *_differences(grid, reference, flow_kw, np.abs(flow_kw), DC_MARK),
        *_differences(grid, reference, power_kw, current_kva, AC_MARK),
    ]


def notes_for(notes: Iterable[str], is_ac: bool) -> list[str]:
    """A grid's notes, without the comparison of the kind of flow that is not in use."""
    return [note for note in notes if not note.endswith(DC_MARK if is_ac else AC_MARK)]


def _differences(
    grid: Grid, reference: Solution, flow_kw: Array, size: Array, mark: str
) -> list[str]:
    """The largest differences on the feeders, and the branches that are furthest off."""
    branches, on_feeder = grid.branches, grid.feeders.of_branch >= 0
    loading = size / branches.rating_kva
    model = "lossless and of real power" if mark == DC_MARK else "with loads of constant current"
    loading_error = np.abs(loading - reference.loading)
    by_flow = np.nan_to_num(np.abs(flow_kw - reference.kw) * on_feeder).argmax()
    by_loading = np.nan_to_num(loading_error * on_feeder).argmax()

    def loadings(at: int | np.integer) -> str:
        return f"{branches.name[at]} ({loading[at]:.0%} for {reference.loading[at]:.0%})"

    notes = [
        f"checked against {reference.by}: load is {grid.loads.kw.sum():,.0f} kW for "
        f"{reference.load_kw:,.0f} there; on the feeders, flow differs most in "
        f"{branches.name[by_flow]} ({flow_kw[by_flow]:z,.0f} kW for "
        f"{reference.kw[by_flow]:z,.0f}), and loading in {loadings(by_loading)}"
    ]
    far = np.flatnonzero(loading_error > TOLERANCE)
    far = far[np.argsort(-loading_error[far], kind="stable")]
    for kind in (CABLE, TRANSFORMER):
        if len(worst := far[grid.feeders.kind[far] == kind]):
            names = listing(map(loadings, worst), MOST_NAMED)
            notes.append(
                f"warning: our flows are balanced, {model}, and loading is over "
                f"ten points from {reference.by} in {len(worst)} {KINDS[kind]}(s): {names}"
            )
    # Their ratings are often placeholders, far under the flow, so the error counts against that.
    is_low = (grid.feeders.kind == SECONDARY) & (loading_error > TOLERANCE * reference.loading)
    if len(low := far[is_low[far]]):
        names = listing(map(loadings, low), 3)
        notes.append(
            f"{len(low)} secondary line(s) are over ten points off in loading, which needs no "
            f"action, as no task penalises them: {names}"
        )
    return [note + mark for note in notes]


def _dc_flows(grid: Grid) -> Array:
    """kW (branches,) at nominal load, with the angle 0 at each source.

    flow = incidence @ angle / (x · tap),   incidenceᵀ @ flow = −taken_kw
    """
    from scipy.sparse.linalg import spsolve

    branches, loads, n_buses = grid.branches, grid.loads, len(grid.buses.name)
    free = np.setdiff1d(np.arange(n_buses), grid.sources.bus)
    at_bus = sparse.eye_array(n_buses, format="csr")[:, free]
    incidence = at_bus[branches.start] - at_bus[branches.end]
    to_flows = sparse.diags_array(1 / (branches.x * branches.tap)) @ incidence
    taken_kw = np.bincount(loads.bus, loads.kw - loads.generation_kw, n_buses)[free]
    return to_flows @ np.atleast_1d(spsolve((incidence.T @ to_flows).tocsc(), -taken_kw))


def ac_equations(grid: Grid) -> tuple[Any, Any, Array]:
    """Sparse maps from voltages to the branches' and the buses' currents; the sources' currents."""
    branches, sources = grid.branches, grid.sources
    at_bus = sparse.eye_array(len(grid.buses.name), format="csr")
    incidence = sparse.diags_array(1 / branches.tap) @ at_bus[branches.start] - at_bus[branches.end]
    to_currents = sparse.diags_array(1 / (branches.r + 1j * branches.x)) @ incidence
    at_source, behind = at_bus[sources.bus], 1 / sources.impedance
    matrix = incidence.T @ to_currents + at_source.T @ sparse.diags_array(behind) @ at_source
    return to_currents, matrix.tocsc(), at_source.T @ (BASE_KVA * behind * sources.voltage_pu)


def _ac_flows(grid: Grid) -> tuple[Array, Array]:
    """The kW into each branch and the size of its current, as in `flow/ptdf.py`."""
    from scipy.sparse.linalg import spsolve

    branches, loads = grid.branches, grid.loads
    to_currents, matrix, injection = ac_equations(grid)
    injection[loads.bus] -= loads.kw - 1j * loads.kvar - loads.generation_current
    voltage = np.atleast_1d(spsolve(matrix, injection)) / BASE_KVA
    current = BASE_KVA * (to_currents @ voltage)
    return (voltage[branches.start] / branches.tap * current.conj()).real, np.abs(current)
