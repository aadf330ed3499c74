"""What a study needs and a grid may not give: places, curtailable loads, feeders A, B and C."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import listing
from lsoc_env.grid.graph import layout
from lsoc_env.grid.model import TRANSFORMER, Grid
from lsoc_env.grid.topology import LOW_VOLTAGE_KV


class Curtailable(NamedTuple):
    """How loads are chosen where a grid names none."""

    share: float = 100 / 688  # the paper's
    on_feeders: bool = False  # passing over those at a substation, which relieve nothing


def complete(grid: Grid, seed: int, chosen_by: Curtailable = Curtailable()) -> Grid:  # noqa: B008
    """Supply what a study needs and the grid does not give, and say so in its notes."""
    notes = list(grid.notes)
    if np.isnan(grid.buses.xy).any():
        grid = replace(grid, buses=replace(grid.buses, xy=_placed(grid)))
        notes.append("buses without coordinates were placed from the topology")
    if not grid.loads.curtailable.any():
        bus, able = grid.loads.bus, np.flatnonzero(grid.loads.kw > 0)
        is_below = (grid.feeders.of_bus[bus] >= 0) | (grid.buses.kv[bus] <= LOW_VOLTAGE_KV)
        below = able[is_below[able]]
        able = below if chosen_by.on_feeders and len(below) else able
        count = min(len(able), max(1, round(chosen_by.share * len(able))))
        chosen = np.random.default_rng([seed, 1]).choice(able, count, replace=False)
        mask = np.isin(np.arange(len(grid.loads.kw)), chosen)
        grid = replace(grid, loads=replace(grid.loads, curtailable=mask))
        notes.append(
            f"curtailable loads, by grid seed {seed}: {listing(grid.loads.name[mask], 20)}"
        )
    if (grid.feeders.landmarks < 0).any():
        marks = _landmarks(grid)
        grid = replace(grid, feeders=replace(grid.feeders, landmarks=marks))
        names = listing(grid.feeders.name[marks])
        notes.append(f"for the paper's experiments, feeders A, B and C are, by place: {names}")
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
        on_feeder = grid.feeders.of_branch == feeder
        transformers = on_feeder & (grid.feeders.kind == TRANSFORMER)
        chosen = transformers if transformers.any() else on_feeder
        centres.append(grid.buses.xy[grid.branches.end[chosen]].mean(axis=0))
    return np.array(centres)


def _landmarks(grid: Grid) -> Array:
    """A is bottom-right, B top-left and C central, all different where feeders are enough."""
    centres = feeder_centres(grid)
    centres = (centres - centres.min(0)) / np.maximum(np.ptp(centres, axis=0), 1e-12)
    marks, feeders = grid.feeders.landmarks.copy(), grid.feeders
    served = np.r_[feeders.of_branch[grid.of_kind(TRANSFORMER)], feeders.of_bus[grid.loads.bus]]
    loaded = np.isin(np.arange(len(centres)), served)
    for index, place in enumerate([(1, 0), (0, 1), (0.5, 0.5)]):
        if marks[index] < 0:
            taken = np.isin(np.arange(len(centres)), marks)
            marks[index] = np.argmin(np.hypot(*(centres - place).T) + 10 * taken + 100 * ~loaded)
    return marks
