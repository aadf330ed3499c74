"""Finding the feeders of a grid, and the part that each branch plays, from its topology."""

from collections.abc import Mapping

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, check_limit, listing
from lsoc_env.grid.graph import components, walk
from lsoc_env.grid.model import (
    CABLE,
    SECONDARY,
    SUPPLY,
    TRANSFORMER,
    Branches,
    Buses,
    Feeders,
    Loads,
    Sources,
)

LOW_VOLTAGE_KV = 1.0
# Forks within this share of the median impedance to the customers are substation bus work.
BUS_WORK_SHARE = 0.05


def steps_down(buses: Buses, branches: Branches) -> Array:
    """Which branches change the voltage level. A regulator does not: it counts as a line."""
    return np.asarray(buses.kv[branches.start] > 1.25 * buses.kv[branches.end])


def find_feeders(
    buses: Buses, branches: Branches, loads: Loads, sources: Sources, heads: Mapping[int, str]
) -> Feeders:
    """Split the primary network into radial feeders.

    `heads` names the first branch of each feeder. Where it is empty, a feeder starts at each
    branch that leaves a substation's bus work, and is called F1, F2, ... in branch order.
    """
    n_buses, start, end = len(buses.name), branches.start, branches.end
    down = steps_down(buses, branches)
    primary = _primary_buses(buses, branches, loads, down)
    cable, transformer = primary[start] & ~down, primary[start] & down
    entries = np.r_[sources.bus, end[down]]
    order, previous = walk(n_buses, start[cable], end[cable], entries[primary[entries]])
    in_tree = cable & ((previous[end] == start) | (previous[start] == end))
    far = np.where(previous[start] == end, start, end)
    near = np.where(in_tree, start + end - far, start)
    if not heads:
        taps = np.r_[start[transformer], loads.bus[primary[loads.bus]]]
        impedance = np.zeros(n_buses)
        impedance[far[in_tree]] = np.hypot(branches.r, branches.x)[in_tree]
        bus_work = _bus_work(order, previous, impedance, taps)
        leaving = np.flatnonzero(bus_work[near] & (transformer | in_tree & ~bus_work[far]))
        # Parallel cables to one bus start one feeder.
        target = np.where(transformer[leaving], n_buses + leaving, far[leaving])
        first = np.sort(leaving[np.unique(target, return_index=True)[1]])
        heads = {branch: f"F{number}" for number, branch in enumerate(first.tolist(), 1)}

    names = sorted(set(heads.values()), key=lambda name: (len(name), name))  # F2 before F10
    check_limit(len(names), "feeders", "the grid")
    if not names:
        raise InputError("no feeder was found: no line or transformer leaves the substation")
    of_bus, of_branch = np.full(n_buses, -1), np.full(len(start), -1)
    for branch, name in heads.items():
        if in_tree[branch]:
            of_bus[far[branch]] = names.index(name)
        elif transformer[branch]:
            of_branch[branch] = names.index(name)
        else:
            raise InputError(
                f"feeder {name!r} cannot start at {str(branches.name[branch])!r}, "
                "which is not a branch of the radial primary network"
            )
    for bus in order[previous[order] >= 0].tolist():
        above = of_bus[previous[bus]]
        if above >= 0 and of_bus[bus] not in (-1, above):
            raise InputError(f"feeder {names[of_bus[bus]]!r} starts inside {names[above]!r}")
        of_bus[bus] = max(above, of_bus[bus])
    loops = cable & ~in_tree & ((of_bus[start] >= 0) | (of_bus[end] >= 0))
    if loops.any():
        raise InputError(
            f"primary feeders must be radial, but line {listing(branches.name[loops])} closes "
            "a loop; open it, or a switch in that loop"
        )
    of_branch[in_tree] = of_bus[far[in_tree]]
    fed = transformer & (of_bus[start] >= 0)
    of_branch[fed] = of_bus[start[fed]]
    kind = np.where(buses.kv[start] <= LOW_VOLTAGE_KV, SECONDARY, SUPPLY)
    kind = np.where(of_branch < 0, kind, np.where(transformer, TRANSFORMER, CABLE))
    upstream = np.where(of_bus >= 0, previous, -1)
    return Feeders(np.array(names), np.full(3, -1), of_branch, of_bus, upstream, kind)


def _primary_buses(buses: Buses, branches: Branches, loads: Loads, down: Array) -> Array:
    """The last level above low voltage: it serves customers and feeds no further such level."""
    start, end = branches.start, branches.end
    zone = components(len(buses.name), start[~down], end[~down])
    medium = buses.kv > LOW_VOLTAGE_KV
    serves = np.isin(zone, zone[np.r_[start[down], loads.bus]])
    feeds_medium = np.isin(zone, zone[start[down & medium[end]]])
    return np.asarray(medium & serves & ~feeds_medium)


def _bus_work(order: Array, previous: Array, impedance: Array, taps: Array) -> Array:
    """The substation buses, and those up to the last fork close to them and above any tap."""
    distance, tapped = impedance.copy(), np.zeros(len(previous), bool)
    tapped[taps] = True
    inner = order[previous[order] >= 0].tolist()
    tapped[previous < 0] = False
    for bus in inner:
        distance[bus] += distance[previous[bus]]
        tapped[bus] |= tapped[previous[bus]]
    close = distance <= BUS_WORK_SHARE * (np.median(distance[taps]) if len(taps) else 0)
    forks = np.bincount(previous[previous >= 0], minlength=len(previous)) > 1
    bus_work = close & forks & ~tapped
    for bus in reversed(inner):
        bus_work[previous[bus]] |= bus_work[bus]
    bus_work[order[previous[order] < 0]] = True
    return np.asarray(bus_work)


def feeder_heads(branches: Branches, feeders: Feeders) -> dict[int, str]:
    """The first branches of the feeders, as `find_feeders` takes them."""
    outside = feeders.of_bus < 0
    leaves = outside[branches.start] | (feeders.kind == CABLE) & outside[branches.end]
    heads = np.flatnonzero(leaves & (feeders.of_branch >= 0))
    return {int(branch): str(feeders.name[feeders.of_branch[branch]]) for branch in heads}
