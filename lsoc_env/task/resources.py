"""From a task's settings to its batteries, vehicles, solar and generators."""

import math
from dataclasses import replace

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, listing
from lsoc_env.grid.model import DEVICE_KINDS, Grid
from lsoc_env.model.batteries import Batteries, BatterySettings
from lsoc_env.model.core_part import CoreResource
from lsoc_env.model.generators import Generators, GeneratorSettings
from lsoc_env.model.problem import Problem
from lsoc_env.model.siting import Units, by_seed, hosts
from lsoc_env.model.solar import Solar, SolarSettings
from lsoc_env.model.vehicles import Vehicles, VehicleSettings
from lsoc_env.tables.formats import FileFormat
from lsoc_env.task.part_settings import PartSettings, as_path

LARGEST_MEAN = 1.5  # times the mean transformer's rating, which no city's mean peak load reaches
SITING_STREAM = 5  # second word of the random seed
# The setting of each kind of source.
_KINDS = {
    "battery": "batteries",
    "vehicles": "vehicles",
    "solar": "solar",
    "generator": "generators",
}


def grid_units(grid: Grid, settings: PartSettings) -> tuple[Grid, dict[str, Units]]:
    """The grid without the power of its storage and PV, and those as sources, if they are on."""
    devices, found = grid.devices, {}
    if devices is None or settings.sources is not None:
        return grid, {}
    for kind in DEVICE_KINDS:
        is_kind = devices.kind == kind
        if is_kind.any() and getattr(settings, _KINDS[kind]):
            columns = {"kwh": devices.kwh[is_kind], "charge": devices.charge[is_kind]}
            load = grid.loads.at(devices.bus[is_kind])
            found[kind] = Units(devices.name[is_kind], load, devices.kw[is_kind], columns)
    return replace(grid, loads=grid.loads_without(list(found))), found


def build_resources(
    problem: Problem,
    s: PartSettings,
    from_grid: dict[str, Units],
    seed: int,
    form: FileFormat,
    notes: list[str],
) -> list[CoreResource]:
    loads = problem.grid.loads
    peak_kw: Array = problem.demand.forecast_kva.max((0, 1)) * loads.power_factor
    # What stands at the substation itself is often other feeders' load, lumped into one.
    hosts_kw = peak_kw * problem.network.on_feeders if problem.version else peak_kw
    exports = ~problem.network.has_protectors & bool(problem.version)
    *rngs, siting = np.random.default_rng([seed, SITING_STREAM]).spawn(len(_KINDS) + 1)
    on = [kind for kind, name in _KINDS.items() if getattr(s, name)]
    units = dict(from_grid)
    if s.sources is None:
        for kind, rng in zip(_KINDS, rngs, strict=True):
            if kind in on and kind not in from_grid:
                units[kind] = by_seed(kind, getattr(s, _KINDS[kind]), hosts_kw, rng)
        if "generator" in units:
            units["generator"].load[:] = -1
        if from_grid:
            names = listing(name for own in from_grid.values() for name in own.name)
            notes.append(f"sources from the grid: {names}")
        if problem.grid.notes and (placed := [kind for kind in on if kind not in from_grid]):
            counts = listing(
                f"{len(units[k].kw)} × {k} of {units[k].kw[0]:,.0f} kW" for k in placed
            )
            notes.append(f"sources by grid seed {seed}: {counts} (see --sources)")
    else:
        from lsoc_env.model.resources_table import read_units

        path = as_path(s.sources, "sources")
        units = read_units(path, loads.name.tolist(), form)
        if "site" in units and "generator" not in units:
            raise InputError(f"{path}: has sites, but no generator to send there")
        for kind in [kind for kind in _KINDS if kind in units and on and kind not in on]:
            notes.append(f"{path}: the kind {kind!r} is left out, since {_KINDS[kind]} is off")
            del units[kind]

    capped = [units[kind] for kind in ("battery", "solar") if kind in units]
    if idle := [name for u in capped for name in u.name[((peak_kw == 0) & ~exports)[u.load]]]:
        hint = "" if problem.version else " (in Event-v1 they may export to a radial feeder)"
        notes.append(
            f"no demand at their bus, so these sources give nothing: {listing(idle)}{hint}"
        )

    found: list[CoreResource] = []
    if "vehicles" in units:
        wanted = s.vehicles or VehicleSettings()
        hubs = Vehicles.of(units["vehicles"], wanted, problem.clock)
        if problem.version:
            hours = LARGEST_MEAN * wanted.hours * wanted.size
            hubs = replace(hubs, most_kwh=common_bound(problem, hubs.kwh.max(), hours))
        found.append(hubs)
    if "solar" in units:
        solar = Solar.of(units["solar"], s.solar or SolarSettings(), problem.clock)
        found.append(replace(solar, exports=exports[solar.load]) if problem.version else solar)
    if "battery" in units:
        batteries = Batteries.of(units["battery"], s.batteries or BatterySettings())
        if problem.version:
            suppliers = problem.network.suppliers(batteries.load)
            batteries = replace(batteries, exports=exports[batteries.load], suppliers=suppliers)
        found.append(batteries)
    if "generator" in units:
        settings = s.generators or GeneratorSettings()
        count = max(2, round(settings.sites_per_load * (hosts_kw > 0).sum()))
        sites = units["site"].load if "site" in units else hosts(hosts_kw, count, siting)
        if s.sources is not None and "site" not in units:
            notes.append(f"generator sites, by grid seed {seed}: {listing(loads.name[sites])}")
        found.append(Generators.of(units["generator"], sites, settings))
    return found


def common_bound(problem: Problem, most_kwh: float, hours: float) -> float:
    """A bound over `most_kwh` that all cities of one size share, so that their spaces are equal.

    It is a whole multiple of so many `hours` at the mean transformer's rating.
    """
    ratings = problem.rating_kva[problem.network.radial.transformers]
    if not len(ratings) or not hours:
        return float(most_kwh)
    unit_kwh = hours * round(float(ratings.mean()), 6)
    return unit_kwh * max(math.ceil(most_kwh / unit_kwh), 1)
