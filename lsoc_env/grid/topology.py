"""Finding the feeders of a grid, and the part that each branch plays, from its topology."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, check_limit, listing
from lsoc_env.grid.graph import components, walk
from lsoc_env.grid.model import (
    BASE_KVA,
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
BUS_WORK_OHM = 0.05  # and never beyond this, about a hundred metres of line
TRUNK_SHARE = 0.05  # of a fork's load. A branch with less is a lateral, and makes no bus work.
# A level up to this voltage whose lines serve this share of its load is primary, whatever it feeds.
HIGHEST_PRIMARY_KV, SERVED_SHARE = 40.0, 0.2


def steps_down(buses: Buses, branches: Branches) -> Array:
    """Which branches change the voltage level. A regulator does not: it counts as a line."""
    return np.asarray(buses.kv[branches.start] > 1.25 * buses.kv[branches.end])


def find_feeders(
    buses: Buses,
    branches: Branches,
    loads: Loads,
    sources: Sources,
    heads: Mapping[int, str],
    tie_ends: Array,
) -> Feeders:
    """Split the primary network into radial feeders.

    `heads` names the first branch of each feeder. Where it is empty, a feeder starts at each
    branch that leaves a substation's bus work and leads to a load or a tie, and is called F1, F2,
    ... in branch order. A step-down to a lower primary voltage counts as a section of its feeder.
    """
    n_buses, start, end = len(buses.name), branches.start, branches.end
    buses = _as_fed(buses, branches, loads, sources)
    down = steps_down(buses, branches)
    zone = components(n_buses, start[~down], end[~down])
    bus_kw = np.bincount(loads.bus, loads.kw + loads.generation_kw, n_buses)
    through_kw = _through_kw(buses, branches, down, zone, bus_kw)
    primary = _primary_buses(buses, branches, loads, sources, zone, through_kw, heads)
    cable, transformer = primary[start] & primary[end], primary[start] & ~primary[end]
    entries = np.r_[sources.bus, end[down & ~cable]]
    order, previous = walk(n_buses, start[cable], end[cable], entries[primary[entries]])
    in_tree = cable & ((previous[end] == start) | (previous[start] == end))
    far = np.where(previous[start] == end, start, end)
    near = np.where(in_tree, start + end - far, start)
    if not heads:
        taps = np.r_[start[transformer], loads.bus[primary[loads.bus]]]
        impedance = np.zeros(n_buses)
        impedance[far[in_tree]] = np.hypot(branches.r, branches.x)[in_tree]
        below_kw = 1.0 * bus_kw + np.bincount(start[transformer], through_kw[transformer], n_buses)
        below_kw[tie_ends] += 1e-9
        for bus in order[previous[order] >= 0][::-1].tolist():
            below_kw[previous[bus]] += below_kw[bus]
        bus_work = _bus_work(order, previous, impedance, taps, below_kw, buses.kv)
        leaving = bus_work[near] & (transformer | in_tree & ~bus_work[far])
        loaded = leaving & (np.where(transformer, through_kw, below_kw[far]) > 0)
        leaving = np.flatnonzero(loaded if loaded.any() else leaving)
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


def _as_fed(buses: Buses, branches: Branches, loads: Loads, sources: Sources) -> Buses:
    """Each bus at no higher a voltage than that which feeds it, so that a step-up counts as a line.

    A power station's own step-up is excepted, since all the grid's levels lie behind it.
    """
    down, kv = steps_down(buses, branches), buses.kv
    zone = components(len(kv), branches.start[~down], branches.end[~down])
    high, low = branches.start[down], branches.end[down]
    serving = zone[np.setdiff1d(np.r_[loads.bus, high], sources.bus)]
    at_station = np.isin(zone[low], np.setdiff1d(zone[sources.bus], serving))
    at_station |= np.isin(low, sources.bus) & (kv[high] > HIGHEST_PRIMARY_KV)
    fed_kv, before = np.zeros((2, zone.max() + 1))
    fed_kv[zone[np.r_[sources.bus, high[at_station]]]] = np.inf
    while (fed_kv != before).any():
        before = fed_kv.copy()
        np.maximum.at(fed_kv, zone[low], before[zone[high]])
        np.maximum.at(fed_kv, zone[high], np.minimum(before[zone[low]], kv[low]))
    return replace(buses, kv=np.minimum(kv, fed_kv[zone]))


def _through_kw(buses: Buses, branches: Branches, down: Array, zone: Array, bus_kw: Array) -> Array:
    """(branches,) for a step-down, an equal share of all the load below it; 0 for the others."""
    zone_kw, through_kw = np.bincount(zone, bus_kw), np.zeros(len(down))
    feeding = np.bincount(zone[branches.end[down]], minlength=len(zone_kw))
    steps = np.flatnonzero(down)
    for branch in steps[np.argsort(buses.kv[branches.end[steps]], kind="stable")].tolist():
        below = zone[branches.end[branch]]
        through_kw[branch] = zone_kw[below] / feeding[below]
        zone_kw[zone[branches.start[branch]]] += through_kw[branch]
    return through_kw


def _primary_buses(
    buses: Buses,
    branches: Branches,
    loads: Loads,
    sources: Sources,
    zone: Array,
    through_kw: Array,
    heads: Mapping[int, str],
) -> Array:
    """A level above low voltage that serves customers, with any such levels below it.

    One that feeds another is subtransmission, unless a head is named in it or its own lines serve
    much of its load.
    """
    start, end, n_zones = branches.start, branches.end, zone.max() + 1
    down, medium = steps_down(buses, branches), buses.kv > LOW_VOLTAGE_KV
    to_medium, to_low = down & medium[end], down & ~medium[end]
    serves = np.isin(zone, zone[np.r_[start[down], loads.bus]])
    feeds_medium = np.isin(zone, zone[start[to_medium]])
    if heads:
        distributes = np.isin(zone, zone[start[list(heads)]])
    else:
        kw = np.bincount(loads.bus, loads.kw, len(zone))
        kw += np.bincount(start[to_low], through_kw[to_low], len(zone))
        kw[np.r_[sources.bus, end[down]]] = 0  # at the substation itself
        served_kw = np.bincount(zone, kw, n_zones)
        passed_kw = np.bincount(zone[start[to_medium]], through_kw[to_medium], n_zones)
        distributes = (served_kw > SERVED_SHARE * (served_kw + passed_kw))[zone]
        distributes &= buses.kv <= HIGHEST_PRIMARY_KV
        lower, upper = np.unique([zone[end[to_medium]], start[to_medium]], axis=1)
        distributes &= ~np.isin(zone, zone[upper[np.bincount(lower, minlength=n_zones)[lower] > 1]])
    primary = medium & serves & (distributes | ~feeds_medium)
    for _ in np.unique(buses.kv[medium].round()):
        primary |= np.isin(zone, zone[end[to_medium & primary[start]]])
    return np.asarray(primary)


def _bus_work(
    order: Array, previous: Array, impedance: Array, taps: Array, below_kw: Array, kv: Array
) -> Array:
    """The substation buses, and those up to the last fork close to them and above any tap."""
    distance, tapped = impedance.copy(), np.zeros(len(previous), bool)
    tapped[taps] = True
    inner = order[previous[order] >= 0].tolist()
    tapped[previous < 0] = False
    for bus in inner:
        distance[bus] += distance[previous[bus]]
        tapped[bus] |= tapped[previous[bus]]
    close = distance <= BUS_WORK_SHARE * (np.median(distance[taps]) if len(taps) else 0)
    close &= distance * kv**2 * 1000 / BASE_KVA <= BUS_WORK_OHM
    trunks = (previous >= 0) & (below_kw > 0) & (below_kw >= TRUNK_SHARE * below_kw[previous])
    children = np.bincount(previous[previous >= 0], minlength=len(previous))
    forks = np.bincount(previous[trunks], minlength=len(previous)) > 1
    forks |= children > 1 / TRUNK_SHARE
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
