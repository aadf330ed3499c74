"""Holding an imported grid's DC flows against the solution of the program that it came from."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import listing
from lsoc_env.grid.model import CABLE, KINDS, SECONDARY, TRANSFORMER, Grid

TOLERANCE = 0.1  # of a rating
MOST_NAMED = 1000


class Solution(NamedTuple):
    by: str  # whose it is
    kw: Array  # (branches,) into the start
    loading: Array  # (branches,) of the most loaded phase
    load_kw: float  # that all loads take in it


def compare(grid: Grid, theirs: Solution) -> list[str]:
    """Notes: the largest differences on the feeders, and every branch that is far off."""
    branches, on_feeder = grid.branches, grid.feeders.of_branch >= 0
    flow_kw = _dc_flows(grid)
    loading = np.abs(flow_kw) / branches.rating_kva
    apart_kw, apart = np.abs(flow_kw - theirs.kw), np.abs(loading - theirs.loading)
    by_flow, by_loading = (np.nan_to_num(own * on_feeder).argmax() for own in (apart_kw, apart))

    def loadings(at: int | np.integer) -> str:
        return f"{branches.name[at]} ({loading[at]:.0%} for {theirs.loading[at]:.0%})"

    notes = [
        f"checked against {theirs.by}: load is {grid.loads.kw.sum():,.0f} kW for "
        f"{theirs.load_kw:,.0f} there; on the feeders, flow differs most in "
        f"{branches.name[by_flow]} ({flow_kw[by_flow]:z,.0f} kW for {theirs.kw[by_flow]:z,.0f}), "
        f"and loading in {loadings(by_loading)}"
    ]
    far = np.flatnonzero(apart > TOLERANCE)
    far = far[np.argsort(-apart[far], kind="stable")]
    for kind in (CABLE, TRANSFORMER):
        if len(own := far[grid.feeders.kind[far] == kind]):
            names = listing([*map(loadings, own[:3]), *branches.name[own[3:]]], MOST_NAMED)
            notes.append(
                f"warning: our flows are balanced, lossless and of real power, and loading is over "
                f"ten points from {theirs.by} in {len(own)} {KINDS[kind]}(s): {names}"
            )
    if len(low := far[grid.feeders.kind[far] == SECONDARY]):
        names = listing(map(loadings, low), 3)
        notes.append(
            f"secondary lines, whose ratings no study uses, are over ten points off: {names}"
        )
    return notes


def _dc_flows(grid: Grid) -> Array:
    from scipy.sparse.linalg import spsolve

    branches, loads, n_buses = grid.branches, grid.loads, len(grid.buses.name)
    free = np.setdiff1d(np.arange(n_buses), grid.sources.bus)
    at_bus = sparse.eye_array(n_buses, format="csr")[:, free]
    incidence = at_bus[branches.start] - at_bus[branches.end]
    to_flows = sparse.diags_array(1 / (branches.x * branches.tap)) @ incidence
    taken_kw = np.bincount(loads.bus, loads.kw - loads.generation_kw, n_buses)[free]
    return np.asarray(
        to_flows @ np.atleast_1d(spsolve((incidence.T @ to_flows).tocsc(), -taken_kw))
    )
