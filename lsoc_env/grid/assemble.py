"""From the parts that a reader found to a checked Grid."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from lsoc_env.base.arrays import Array, fields, taken
from lsoc_env.base.errors import InputError, check_limit, listing
from lsoc_env.grid.graph import components
from lsoc_env.grid.model import (
    LEAST_REACTANCE,
    SUPPLY,
    UNRATED_KVA,
    Branches,
    Buses,
    Grid,
    Loads,
    Sources,
)
from lsoc_env.grid.topology import LOW_VOLTAGE_KV, find_feeders, steps_down


def assemble(
    buses: Buses,
    branches: Branches,
    loads: Loads,
    sources: Sources,
    heads: Mapping[int, str],
    landmarks: Mapping[str, str],
    notes: Sequence[str] = (),
    open_lines: Branches | None = None,
) -> Grid:
    """Check the parts, merge the loads at each bus, and find the feeders.

    `heads` gives the feeders' names by first branch, `landmarks` the names of A, B and C.
    Either may be empty. Those of the `open_lines` that join two feeders are kept as ties.
    """
    check_limit(len(buses.name), "buses", "the grid")
    remarks = list(notes)
    if (series := branches.x < 0).any():
        remarks.append(f"negative reactance, taken as none: {listing(branches.name[series])}")
    if (unrated := branches.rating_kva == UNRATED_KVA).any():
        remarks.append(f"without a rating, so never overloaded: {listing(branches.name[unrated])}")
    branches = _with_reactance(branches)
    check_values(buses, branches, loads, sources)
    check_supplied(buses, branches, sources)
    lines = taken(branches, []) if open_lines is None else _with_reactance(open_lines)
    feeders = find_feeders(buses, branches, loads, sources, heads, np.r_[lines.start, lines.end])
    one, other = feeders.of_bus[lines.start], feeders.of_bus[lines.end]
    is_tie = (one >= 0) & (other >= 0) & (one != other)
    if not is_tie.all():
        remarks.append(
            f"open, and left out as they join no two feeders: {listing(lines.name[~is_tie])}"
        )
    ties = taken(lines, is_tie) if is_tie.any() else None
    if ties:
        check_values(buses, ties, loads, sources)
    merged = _merge(loads)
    if len(merged.name) < len(loads.name):
        remarks.append(
            f"{len(loads.name)} loads were merged into {len(merged.name)}, one for each bus, "
            "under the first one's name"
        )
    low = buses.kv[branches.end] <= LOW_VOLTAGE_KV
    above = (feeders.kind == SUPPLY) & steps_down(buses, branches) & low
    if above.any():
        remarks.append(f"on no feeder, so never out or penalised: {listing(branches.name[above])}")
    check_unique("load", merged.name)
    grid = Grid(buses, branches, merged, sources, feeders, tuple(remarks), ties=ties)
    marks = [grid.feeder_index(landmarks[m]) if m in landmarks else -1 for m in "ABC"]
    return replace(grid, feeders=replace(feeders, landmarks=np.array(marks)))


def _with_reactance(branches: Branches) -> Branches:
    return replace(branches, x=np.where(branches.x <= 0, LEAST_REACTANCE, branches.x))


def check_values(buses: Buses, branches: Branches, loads: Loads, sources: Sources) -> None:
    if not len(sources.bus) or not len(loads.bus):
        raise InputError("a grid needs at least one source and one load in service")
    rules = [
        ("bus", buses.name, "voltage", buses.kv, True),
        ("source at", buses.name[sources.bus], "voltage", sources.voltage_pu, True),
        ("branch", branches.name, "rating", branches.rating_kva, True),
        ("branch", branches.name, "reactance", branches.x, True),
        ("branch", branches.name, "resistance", branches.r, False),
        ("branch", branches.name, "tap", branches.tap, True),
        ("load", loads.name, "kw", loads.kw, False),
        ("load", loads.name, "kvar", np.abs(loads.kvar), False),
        ("load", loads.name, "generation_kw", loads.generation_kw, False),
    ]
    for what, names, quantity, values, strict in rules:
        good = np.isfinite(values) & (values > 0 if strict else values >= 0)
        if not good.all():
            first = int(np.argmin(good))
            raise InputError(
                f"{what} {str(names[first])!r}: {quantity} is {values[first]:g}, and must be "
                f"a number {'above 0' if strict else 'of at least 0'}"
            )
    steps_up = buses.kv[branches.end] > 1.25 * buses.kv[branches.start]
    if steps_up.any():
        raise InputError(
            f"branch {listing(branches.name[steps_up])} ends at a higher voltage than it "
            "starts; a transformer starts at its high-voltage bus"
        )


def check_supplied(buses: Buses, branches: Branches, sources: Sources) -> None:
    island = components(len(buses.name), branches.start, branches.end)
    dark = ~np.isin(island, island[sources.bus])
    if dark.any():
        raise InputError(f"bus {listing(buses.name[dark])} has no path to a source")


def check_unique(what: str, names: Array) -> None:
    distinct, counts = np.unique(names, return_counts=True)
    if (counts > 1).any():
        raise InputError(f"more than one {what} is named {listing(distinct[counts > 1])}")


def _merge(loads: Loads) -> Loads:
    _, first, group = np.unique(loads.bus, return_index=True, return_inverse=True)
    order = np.argsort(first, kind="stable")
    parts = fields(taken(loads, first[order]))
    for name in ("kw", "kvar", "generation_kw", "curtailable", "generation_kvar"):
        if parts[name] is not None:
            parts[name] = np.bincount(group, getattr(loads, name))[order].astype(parts[name].dtype)
    return Loads(**parts)
