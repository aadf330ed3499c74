"""From the parts that a reader found to a checked Grid."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from lsoc_env.arrays import Array, fields
from lsoc_env.errors import InputError, check_limit, listing
from lsoc_env.grid.graph import components, layout
from lsoc_env.grid.model import SUPPLY, TRANSFORMER, Branches, Buses, Grid, Loads, Sources
from lsoc_env.grid.topology import LOW_VOLTAGE_KV, find_feeders, steps_down

CURTAILABLE_SHARE = 100 / 688  # the paper's


def assemble(
    buses: Buses,
    branches: Branches,
    loads: Loads,
    sources: Sources,
    heads: Mapping[int, str],
    landmarks: Mapping[str, str],
    notes: Sequence[str] = (),
) -> Grid:
    """Check the parts, merge the loads at each bus, and find the feeders.

    `heads` gives the feeders' names by first branch, `landmarks` the names of A, B and C.
    Either may be empty.
    """
    check_limit(len(buses.name), "buses", "the grid")
    check_values(buses, branches, loads, sources)
    check_supplied(buses, branches, sources)
    feeders = find_feeders(buses, branches, loads, sources, heads)
    merged = _merge(loads)
    remarks = list(notes)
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
    grid = Grid(buses, branches, merged, sources, feeders, tuple(remarks))
    marks = [grid.feeder_index(landmarks[m]) if m in landmarks else -1 for m in "ABC"]
    return replace(grid, feeders=replace(feeders, landmarks=np.array(marks)))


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
    order = np.argsort(first)
    parts = {name: values[first][order] for name, values in fields(loads).items()}
    for name in ("kw", "kvar", "generation_kw", "curtailable"):
        total = np.bincount(group, getattr(loads, name))[order]
        parts[name] = total.astype(parts[name].dtype)
    return Loads(**parts)


def complete(grid: Grid, seed: int) -> Grid:
    """Supply what a study needs and the grid does not give, and say so in its notes."""
    notes = list(grid.notes)
    if np.isnan(grid.buses.xy).any():
        grid = replace(grid, buses=replace(grid.buses, xy=_placed(grid)))
        notes.append("buses without coordinates were placed from the topology")
    if not grid.loads.curtailable.any():
        able = np.flatnonzero(grid.loads.kw > 0)
        count = min(len(able), max(1, round(CURTAILABLE_SHARE * len(able))))
        chosen = np.random.default_rng([seed, 1]).choice(able, count, replace=False)
        mask = np.isin(np.arange(len(grid.loads.kw)), chosen)
        grid = replace(grid, loads=replace(grid.loads, curtailable=mask))
        notes.append(
            f"curtailable loads, by grid seed {seed}: {listing(grid.loads.name[mask], 20)}"
        )
    if (grid.feeders.landmarks < 0).any():
        marks = _landmarks(grid)
        grid = replace(grid, feeders=replace(grid.feeders, landmarks=marks))
        notes.append(f"feeders A, B and C, by place: {listing(grid.feeders.name[marks])}")
    return replace(grid, notes=tuple(notes))


def _placed(grid: Grid) -> Array:
    """Keep the coordinates where most buses have them; lay the whole grid out otherwise."""
    xy, start, end = grid.buses.xy.copy(), grid.branches.start, grid.branches.end
    if np.isnan(xy).mean() > 0.5:
        return layout(len(xy), start, end)
    source, target = np.r_[start, end], np.r_[end, start]
    while True:
        known = np.isfinite(xy.sum(axis=1))
        step = known[source] & ~known[target]
        if not step.any():
            return np.nan_to_num(xy)
        xy[target[step]] = xy[source[step]]


def feeder_centres(grid: Grid) -> Array:
    """(feeders, 2): the middle of each feeder's transformers, or of its cables if it has none."""
    centres = []
    for feeder in range(len(grid.feeders.name)):
        own = grid.feeders.of_branch == feeder
        transformers = own & (grid.feeders.kind == TRANSFORMER)
        chosen = transformers if transformers.any() else own
        centres.append(grid.buses.xy[grid.branches.end[chosen]].mean(axis=0))
    return np.array(centres)


def _landmarks(grid: Grid) -> Array:
    """A is bottom-right, B top-left and C central, all different where feeders are enough."""
    centres = feeder_centres(grid)
    centres = (centres - centres.min(0)) / np.maximum(np.ptp(centres, axis=0), 1e-12)
    marks = grid.feeders.landmarks.copy()
    for index, place in enumerate([(1, 0), (0, 1), (0.5, 0.5)]):
        if marks[index] < 0:
            taken = np.isin(np.arange(len(centres)), marks)
            marks[index] = np.argmin(np.hypot(*(centres - place).T) + 10 * taken)
    return marks
