"""Normally open ties, through which a neighbour picks up a failed feeder."""

from dataclasses import replace

import numpy as np

from lsoc_env.base.arrays import Array, fields, taken
from lsoc_env.base.errors import listing
from lsoc_env.grid.graph import components
from lsoc_env.grid.model import CABLE, SECONDARY, TRANSFORMER, Branches, Buses, Grid


def usable_ties(grid: Grid) -> Array:
    """A mask: those between two feeders that each have one head and share no secondary.

    A transfer then changes flows in the primary alone.
    """
    assert grid.ties is not None
    branches, feeders, links = grid.branches, grid.feeders, grid.of_kind(SECONDARY)
    zone = components(len(grid.buses.name), branches.start[links], branches.end[links])
    wound = grid.of_kind(TRANSFORMER)
    zones, _ = np.unique([zone[branches.end[wound]], branches.start[wound]], axis=1)
    meshed = wound[np.bincount(zones, minlength=len(zone))[zone[branches.end[wound]]] > 1]
    first = feeders.of_bus[(feeders.of_bus >= 0) & (feeders.of_bus[feeders.upstream] < 0)]
    radial = np.bincount(first, minlength=len(feeders.name)) == 1
    radial[feeders.of_branch[meshed]] = False
    radial[feeders.of_branch[wound[feeders.of_bus[branches.start[wound]] < 0]]] = False
    return radial[feeders.of_bus[grid.ties.start]] & radial[feeders.of_bus[grid.ties.end]]


def with_transfer(grid: Grid, is_on: bool) -> Grid:
    """The grid of a task. With transfer, each usable tie hangs on its start, open at a new bus."""
    if grid.ties is None or grid.open_points is not None:
        return grid
    usable, notes = usable_ties(grid), list(grid.notes)
    if is_on and not usable.all():
        notes.append(
            "these ties stay open, as their feeders share a secondary or have several heads: "
            f"{listing(grid.ties.name[~usable])}"
        )
    if usable.any():
        closed = "close to pick up a failed feeder"
        how = closed if is_on else "stay open, so a failed feeder loses its loads (see --transfer)"
        notes.append(f"the ties {listing(grid.ties.name[usable])} {how}")
    if not (is_on and usable.any()):
        return replace(grid, notes=tuple(notes))
    ties, buses, feeders = taken(grid.ties, usable), grid.buses, grid.feeders
    tips, feeder = len(buses.name) + np.arange(usable.sum()), feeders.of_bus[ties.start]
    names = np.strings.add(ties.name, " (open end)")
    stubs = fields(replace(ties, end=tips))
    return replace(
        grid,
        buses=Buses(
            np.r_[buses.name, names], *(np.r_[v, v[ties.end]] for v in (buses.kv, buses.xy))
        ),
        branches=Branches(**{k: np.r_[v, stubs[k]] for k, v in fields(grid.branches).items()}),
        feeders=replace(
            feeders,
            of_branch=np.r_[feeders.of_branch, feeder],
            of_bus=np.r_[feeders.of_bus, feeder],
            upstream=np.r_[feeders.upstream, ties.start],
            kind=np.r_[feeders.kind, np.full(len(feeder), CABLE)],
        ),
        open_points=np.column_stack([tips, ties.end]),
        notes=tuple(notes),
    )
