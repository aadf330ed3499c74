"""A grid as a folder of tables, for people to read and edit. docs/your-grid.md has the format."""

import difflib
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from lsoc_env.base.arrays import Array, fields
from lsoc_env.base.errors import InputError, check_limit, listing, warn_once
from lsoc_env.base.storage import check_version, staged, write_csv
from lsoc_env.grid.assemble import assemble, check_unique
from lsoc_env.grid.model import (
    BASE_KVA,
    DEVICE_KINDS,
    UNRATED_KVA,
    Branches,
    Buses,
    Devices,
    Grid,
    Loads,
    Sources,
)
from lsoc_env.grid.topology import feeder_heads, steps_down
from lsoc_env.tables.formats import FileFormat
from lsoc_env.tables.names import alike
from lsoc_env.tables.table import Table

FORMAT_VERSION = 2  # added ties, sources' impedance, generation_kvar and lines without a rating

_BRANCH = ["name", "from_bus", "to_bus", "rating_kva"]
# Required and optional columns.
_TABLES = {
    "about": (["format_version"], ["feeder_a", "feeder_b", "feeder_c"]),
    "buses": (["name", "kv"], ["x", "y"]),
    "sources": (["bus"], ["voltage_pu", "r_ohm", "x_ohm"]),
    "lines": ([*_BRANCH, "r_ohm", "x_ohm"], ["starts_feeder", "in_service"]),
    "transformers": ([*_BRANCH, "r_pct", "x_pct"], ["tap", "starts_feeder", "in_service"]),
    "ties": ([*_BRANCH, "r_ohm", "x_ohm"], []),
    "loads": (["name", "bus", "kw"], ["kvar", "generation_kw", "curtailable", "generation_kvar"]),
    "devices": (["name", "kind", "bus", "kw"], ["kwh", "charge", "gives_kw"]),
}


def is_transformer(grid: Grid) -> Array:
    """Which branches are written as transformers: regulators are too."""
    return np.asarray(steps_down(grid.buses, grid.branches) | (grid.branches.tap != 1))


def write_folder(grid: Grid, folder: Path) -> None:
    buses, branches, loads = grid.buses, grid.branches, grid.loads
    heads = feeder_heads(branches, grid.feeders)
    starts = np.array([heads.get(branch, "") for branch in range(len(branches.name))])
    percent, yes = 100 * branches.rating_kva / BASE_KVA, np.full(len(starts), "yes")
    wound, sources = is_transformer(grid), grid.sources
    lines = [*_line_columns(buses, branches), starts, yes]
    electrical = branches.r * percent, branches.x * percent, branches.tap
    transformers = [*lines[:4], *electrical, starts, yes]
    marks = np.append(grid.feeders.name, "")[grid.feeders.landmarks]
    curtailable = np.where(loads.curtailable, "yes", "no")
    powers = loads.kw, loads.kvar, loads.generation_kw
    columns = {
        "about": [np.array([FORMAT_VERSION]), *marks[:, None]],
        "buses": [buses.name, buses.kv, *buses.xy.T],
        "sources": [buses.name[grid.sources.bus], grid.sources.voltage_pu],
        "lines": [column[~wound] for column in lines],
        "transformers": [column[wound] for column in transformers],
        "loads": [loads.name, buses.name[loads.bus], *powers, curtailable],
    }
    if sources.r is not None and sources.x is not None:
        ohm = _ohm_per_unit(buses.kv[sources.bus])
        columns["sources"] += [sources.r * ohm, sources.x * ohm]
    if loads.generation_kvar is not None:
        columns["loads"].append(loads.generation_kvar)
    if grid.ties is not None:
        columns["ties"] = _line_columns(buses, grid.ties)
    if grid.devices is not None:
        named = replace(grid.devices, bus=buses.name[grid.devices.bus])
        columns["devices"] = list(fields(named).values())
    for name in {"ties", "devices"} - set(columns):
        if (folder / f"{name}.csv").exists():  # an earlier grid's must not stay
            columns[name] = []
    with staged(folder) as scratch:
        for name, table in columns.items():
            rows = zip(*(column.tolist() for column in table), strict=True)
            header = [*_TABLES[name][0], *_TABLES[name][1]][: len(table) or None]
            write_csv(scratch / f"{name}.csv", header, rows)


def _line_columns(buses: Buses, lines: Branches) -> list[Array]:
    ohm = _ohm_per_unit(buses.kv[lines.start])
    rating_kva = np.where(lines.rating_kva == UNRATED_KVA, np.nan, lines.rating_kva)
    ends = buses.name[lines.start], buses.name[lines.end]
    return [lines.name, *ends, rating_kva, lines.r * ohm, lines.x * ohm]


def _ohm_per_unit(kv: Array) -> Array:
    return np.asarray(kv**2 * 1000 / BASE_KVA)


def read_folder(folder: Path, form: FileFormat) -> Grid:
    files = {path.name.lower(): path for path in folder.iterdir()}
    tables, others = {}, {name.split(".")[0]: path for name, path in files.items()}
    for name, (required, optional) in _TABLES.items():
        found = [files[name + suffix] for suffix in (".csv", ".xlsx") if name + suffix in files]
        if len(found) > 1:
            raise InputError(f"{folder}: holds both {name}.csv and {name}.xlsx; keep one")
        if found:
            tables[name] = table = Table(found[0], required, optional, form)
            if name == "about" and len(table):
                check_version(int(table.numbers("format_version")[0]), FORMAT_VERSION, table.path)
        elif name not in ("about", "transformers", "ties", "devices"):
            raise InputError(f"{folder}: has no {name}.csv")
        elif close := difflib.get_close_matches(name, others, n=1, cutoff=0.75):
            warn_once(f"warning: {others[close[0]]} was not read; the {name} go in {name}.csv")

    table = tables["buses"]
    check_limit(len(table), "buses", table.path)
    names = table.texts("name")
    check_unique("bus", np.array(names))
    xy = np.column_stack([table.numbers(axis, math.nan) for axis in "xy"])
    buses = Buses(np.array(names), table.numbers("kv", least=0, strict=True), xy)

    parts = [
        _branches(tables[n], n == "lines", buses) for n in ("lines", "transformers") if n in tables
    ]
    *columns, starts, live = map(np.concatenate, zip(*parts, strict=True))
    notes = [] if live.all() else [f"out of service, and left out: {listing(columns[0][~live])}"]
    heads = {branch: name for branch, name in enumerate(starts[live].tolist()) if name}
    notes += alike(heads.values(), "feeders")

    table = tables["loads"]
    loads = Loads(
        np.array(table.texts("name")),
        table.indices("bus", "bus", names),
        table.numbers("kw", least=0),
        table.numbers("kvar", 0),
        table.numbers("generation_kw", 0, least=0),
        table.flags("curtailable", False),
        given_kvar if (given_kvar := table.numbers("generation_kvar", 0)).any() else None,
    )
    table = tables["sources"]
    sources = Sources(table.indices("bus", "bus", names), table.numbers("voltage_pu", 1, 0, True))
    ohm = _ohm_per_unit(buses.kv[sources.bus])
    r, x = (table.numbers(key, 0, 0) / ohm for key in ("r_ohm", "x_ohm"))
    sources = replace(sources, r=r, x=x) if (r + x).any() else sources
    marks = {
        mark: name
        for mark in ("ABC" if "about" in tables else "")
        for name in tables["about"].texts(f"feeder_{mark.lower()}", required=False)[:1]
        if name
    }
    branches = Branches(*(column[live] for column in columns))
    ties = Branches(*_branches(tables["ties"], True, buses)[:-2]) if tables.get("ties") else None
    grid = assemble(buses, branches, loads, sources, heads, marks, notes, ties)
    devices = tables.get("devices")
    return replace(grid, devices=_devices(devices, grid)) if devices else grid


def _devices(table: Table, grid: Grid) -> Devices:
    bus = table.indices("bus", "bus", grid.buses.name.tolist())
    if (bare := ~np.isin(bus, grid.loads.bus)).any():
        raise table.error(int(bare.argmax()), "its bus needs a row in the loads, if only of 0 kW")
    charge = table.numbers("charge", math.nan, least=0)
    if (charge > 1).any():
        raise table.error(int((charge > 1).argmax()), "charge must be a share from 0 to 1")
    return Devices(
        np.array(table.texts("name")),
        np.array(DEVICE_KINDS)[table.indices("kind", "kind", DEVICE_KINDS)],
        bus,
        table.numbers("kw", least=0, strict=True),
        table.numbers("kwh", math.nan, least=0, strict=True),
        charge,
        table.numbers("gives_kw", 0),
    )


def _branches(table: Table, lines: bool, buses: Buses) -> list[Array]:
    """The fields of Branches, then the feeder that each starts and whether it is in service."""
    start, end = (table.indices(side, "bus", buses.name.tolist()) for side in _BRANCH[1:3])
    if lines and (unequal := ~np.isclose(buses.kv[start], buses.kv[end], rtol=0.2)).any():
        raise table.error(int(unequal.argmax()), "a line must join buses of one voltage")
    rating = table.numbers("rating_kva", UNRATED_KVA if lines else None, least=0, strict=True)
    unit = "ohm" if lines else "pct"
    per_unit = _ohm_per_unit(buses.kv[start]) if lines else 100 * rating / BASE_KVA
    return [
        np.array(table.texts("name"), str),
        start,
        end,
        table.numbers(f"r_{unit}", least=0) / per_unit,
        table.numbers(f"x_{unit}", least=0) / per_unit,
        table.numbers("tap", 1, least=0, strict=True),
        rating,
        np.array(table.texts("starts_feeder", required=False), str),
        table.flags("in_service", True),
    ]
