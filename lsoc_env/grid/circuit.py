"""A circuit as another program holds it, and the Grid of those parts of it that have a source."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from lsoc_env.base.arrays import Array, taken
from lsoc_env.base.errors import InputError, listing
from lsoc_env.grid.assemble import assemble
from lsoc_env.grid.comparison import Solution, compare
from lsoc_env.grid.graph import components, walk
from lsoc_env.grid.model import Branches, Buses, Devices, Grid, Loads, Sources


@dataclass
class Circuit:
    buses: Buses
    bus_is_live: Array
    joined: Array  # (2, switches) the buses that each closed switch makes one
    branches: Branches
    is_closed: Array
    is_line: Array  # an open one may be a tie
    shift_degrees: Array  # by which a branch's end lags its start
    loads: Loads
    load_is_live: Array
    sources: Sources
    source_degrees: Array
    devices: Devices | None
    notes: list[str]
    solution: Solution | None  # its own program's, by branch
    starts_feeder: Array | None = None  # (branches,) names, or ""
    landmarks: Mapping[str, str] = field(default_factory=dict)

    def to_grid(self) -> Grid:
        """Whatever is left out is named in the notes, and so is where our flows differ."""
        self._turn_downward()
        live, n_buses = self.bus_is_live, len(self.bus_is_live)
        group = components(n_buses, *self.joined[:, live[self.joined].all(0)])
        node = np.unique(group, return_index=True)[1][group]
        start, end = node[self.branches.start], node[self.branches.end]
        usable = live[self.branches.start] & live[self.branches.end] & (start != end)
        closed = self.is_closed & usable
        island = components(n_buses, start[closed], end[closed])
        fed = np.isin(island, island[node[self.sources.bus[live[self.sources.bus]]]]) & live
        kept = fed & (node == np.arange(n_buses))
        index = np.where(fed[node], np.cumsum(kept)[node] - 1, -1)

        branches = replace(self.branches, start=index[start], end=index[end])
        closed &= fed[start]
        is_open = self.is_line & ~self.is_closed & usable & fed[start] & fed[end]
        is_open &= np.isfinite(branches.r + branches.x)
        loads = replace(self.loads, bus=index[self.loads.bus])
        active, notes = self.load_is_live & (loads.bus >= 0), list(self.notes)
        for what, names in [
            ("buses", self.buses.name[index < 0]),
            ("branches", branches.name[~closed & ~is_open]),
            ("loads and generators", loads.name[~active]),
        ]:
            if len(names):
                notes.append(f"{what} out of service or cut off, and left out: {listing(names)}")
        notes += self._approximations(closed)

        source_bus = index[self.sources.bus]
        first = np.unique(source_bus, return_index=True)[1]
        first = first[source_bus[first] >= 0]
        sources = taken(replace(self.sources, bus=source_bus), first)
        ties, branches = taken(branches, is_open), taken(branches, closed)
        shifts = self.shift_degrees[closed], self.source_degrees[first]
        _check_shifts(int(kept.sum()), branches, sources.bus, *shifts)
        starts = [] if self.starts_feeder is None else self.starts_feeder[closed].tolist()
        heads = {branch: name for branch, name in enumerate(starts) if name}
        parts = taken(self.buses, kept), branches, taken(loads, active), sources
        grid = assemble(*parts, heads, self.landmarks, notes, ties)
        if self.devices is not None:
            devices = replace(self.devices, bus=index[self.devices.bus])
            connected = (devices.bus >= 0) & (devices.kw > 0)
            grid = replace(grid, devices=taken(devices, connected) if connected.any() else None)
        if self.solution is None:
            return grid
        by, kw, loading, load_kw = self.solution
        solved = Solution(by, kw[closed], loading[closed], load_kw)
        return replace(grid, notes=(*grid.notes, *compare(grid, solved)))

    def _approximations(self, closed: Array) -> list[str]:
        buses, branches, kv = self.buses, self.branches, self.buses.kv[self.joined]
        is_star = np.strings.find(buses.name, " star") > 0
        is_leg = closed & ~self.is_line & (is_star[branches.start] | is_star[branches.end])
        found = {
            "a negative reactance to the star point was moved to the other windings, which changes "
            "how they share a meshed load": branches.name[is_leg & (branches.x == 0)],
            "a closed switch makes one bus of two voltage levels": buses.name[
                self.joined[0, kv.max(0) > 1.25 * kv.min(0)]
            ],
        }
        return [f"warning: {what}: {listing(names)}" for what, names in found.items() if len(names)]

    def _turn_downward(self) -> None:
        """A transformer starts at its higher voltage. Turned, it has 1 / tap and z · tap²."""
        old, kv = self.branches, self.buses.kv
        turned = ~self.is_line & (kv[old.end] > 1.25 * kv[old.start])
        factor, sign = np.where(turned, old.tap**2, 1), np.where(turned, -1, 1)
        start, end = np.where(turned, old.end, old.start), np.where(turned, old.start, old.end)
        self.branches = Branches(
            old.name, start, end, old.r * factor, old.x * factor, old.tap / factor, old.rating_kva
        )
        self.shift_degrees = sign * self.shift_degrees
        if self.solution is not None:
            self.solution = self.solution._replace(kw=sign * self.solution.kw)


def apart_from_loads(names: Array, kinds: Array) -> Array:
    """A generator that is named like an element before it gets its kind, in brackets."""
    again = np.ones(len(names), bool)
    again[np.unique(names, return_index=True)[1]] = False
    return np.where(
        again, np.strings.add(np.strings.add(names, " ("), np.strings.add(kinds, ")")), names
    )


def star_legs(legs: Array) -> Array:
    """A three-winding transformer's impedances (3, ...) to its star point, with none negative.

    A negative one is moved to the other two, which keeps its own impedance to each of them.
    """
    least = legs.min(0).clip(max=0)
    return np.where(legs == legs.min(0), legs - least, legs + least).clip(min=0)


def _check_shifts(
    n_buses: int, branches: Branches, roots: Array, shift: Array, angles: Array
) -> None:
    """Shifts that cancel around every loop drive no flow, and can be dropped. Refuse others."""
    start, end = branches.start.tolist(), branches.end.tolist()
    lag = dict(zip(zip(end, start, strict=True), -shift, strict=True))
    lag |= zip(zip(start, end, strict=True), shift, strict=True)
    order, previous = walk(n_buses, branches.start, branches.end, roots)
    angle = np.zeros(n_buses)
    angle[roots] = angles
    for bus, above in zip(order.tolist(), previous[order].tolist(), strict=True):
        if above >= 0:
            angle[bus] = angle[above] - lag[above, bus]
    left = (angle[start] - shift - angle[end] + 180) % 360 - 180
    if (uneven := np.abs(left) > 1e-6).any():
        raise InputError(
            "phase shifts or source angles differ around the loop through "
            + listing(branches.name[uneven])
        )
