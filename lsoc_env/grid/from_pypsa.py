"""Reading a folder of PyPSA's CSV tables, as Ding0's grids come too.

PyPSA itself is not used: it brings highspy, which cannot share a process with OR-Tools.
"""

import io
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from lsoc_env.base.arrays import Array, taken
from lsoc_env.base.errors import InputError, check_limit, listing, warn_once
from lsoc_env.grid.circuit import Circuit, apart_from_loads
from lsoc_env.grid.graph import components
from lsoc_env.grid.held_voltages import with_voltages_held
from lsoc_env.grid.model import (
    BASE_KVA,
    UNRATED_KVA,
    Branches,
    Buses,
    Devices,
    Grid,
    Loads,
    Sources,
)
from lsoc_env.grid.unread import Element, Known, unread
from lsoc_env.tables.cells import read_bytes, read_sheet, text_of
from lsoc_env.tables.formats import FileFormat
from lsoc_env.tables.table import Table, plain

_BRANCH = ["name", "bus0", "bus1"], ["r", "x", "s_nom", "type", "active", "num_parallel"]
_UNIT = ["name", "bus"], ["p_set", "q_set", "p_nom", "sign", "active"]
_TAPS = ["tap_side", "phase_shift"]
# Required and optional columns. Ding0 adds the last two tables, `peak_load` and `capacity`.
_TABLES = {
    "buses": (["name"], ["v_nom", "x", "y", "v_mag_pu_set"]),
    "lines": (_BRANCH[0], [*_BRANCH[1], "length"]),
    "transformers": (_BRANCH[0], [*_BRANCH[1], *_TAPS, "tap_ratio", "tap_position"]),
    "line_types": (["name"], ["r_per_length", "x_per_length"]),
    "transformer_types": (["name"], [*_TAPS, "s_nom", "vsc", "vscr", "tap_neutral", "tap_step"]),
    "loads": (_UNIT[0], [*_UNIT[1], "peak_load"]),
    "generators": (_UNIT[0], [*_UNIT[1], "control", "carrier", "type"]),
    "storage_units": (_UNIT[0], [*_UNIT[1], "max_hours", "capacity"]),
    "links": (["name"], ["active"]),
    "stores": (["name"], ["active"]),
    "shunt_impedances": (["name", "bus"], ["g", "b", "active"]),
    "switches": (["branch", "bus_open", "bus_closed"], []),
    "transformers_hvmv": (["name", "bus1"], []),
}
_SIGNS = {"loads": -1, "generators": 1, "storage_units": 1, "shunt_impedances": -1}  # of their feed
_KNOWN = Known(
    read={name: " ".join([*one, *other, "carrier"]) for name, (one, other) in _TABLES.items()}
    | dict.fromkeys(["transformers_hvmv", "line_types", "transformer_types"], "*")
    | {"buses": "name v_nom x y v_mag_pu_set carrier=ac", "series": "p_set q_set v_mag_pu_set"},
    # Labels; results; settings of optimisation that leave the ratings alone; Ding0's additions.
    harmless="name type unit location control generator sub_network model length [pq] [pq][01] "
    "v_nom v_mag_pu* v_ang* [rxgb]_pu* *_opt mu_* marginal_* *_cost* discount_rate lifetime "
    "build_year terrain_factor ?_nom_m?? p_nom_* p_m??_pu s_max_pu=1 sign=-1 efficiency* weight "
    "*state_of_charge* p_dispatch p_store standing_loss inflow spill committable status start_up "
    "shut_down *_time* ramp_* e_sum_* *_id in_building kind type_info subtype sector geom* "
    "annual_consumption number_households voltage_level",
    neglected="g b",
)
_NO_ELEMENTS = ("network", "snapshots", "carriers", "shapes", "sub_networks", "global_constraints")


def is_pypsa(folder: Path) -> bool:
    tables = [folder / f"{name}.csv" for name in ("lines", "transformers")]
    return any(b"bus0" in read_bytes(path)[:2000] for path in tables if path.is_file())


def from_pypsa(folder: Path, form: FileFormat) -> Grid:
    tables = {
        name: Table(path, *columns, form, has_others=True)
        for name, columns in _TABLES.items()
        if (path := folder / f"{name}.csv").is_file()
    }
    for name in ("buses", "loads"):
        if not tables.get(name):
            raise InputError(f"is in PyPSA's layout, and has no {name} in {name}.csv")
    for name in ("links", "stores"):
        if name in tables and tables[name].flags("active", True).any():
            raise InputError(f"cannot model PyPSA's {name}: {listing(tables[name].texts('name'))}")
    notes = ["read as PyPSA's tables, and not checked against its solution"]
    notes += unread(_elements(folder, form), _KNOWN)
    if (shunts := tables.get("shunt_impedances")) and (b := shunts.numbers("b", 0)).any():
        names = listing(np.array(shunts.texts("name"))[b != 0])
        notes.append(f"reactive compensation is not modelled, and left out: {names}")
    table = tables["buses"]
    check_limit(len(table), "buses", table.path)
    xy = np.column_stack([table.numbers(axis, np.nan) for axis in "xy"])
    buses = Buses(np.array(table.texts("name")), table.numbers("v_nom", 1, 0, strict=True), xy)

    parts = [_branches(tables, n, buses, notes) for n in ("lines", "transformers") if n in tables]
    *columns, is_closed, is_line, shift = map(np.concatenate, zip(*parts, strict=True))
    branches = Branches(*columns)
    if switches := tables.get("switches"):
        branches, is_closed = _with_open_switches(switches, buses, branches, is_closed)
    island = components(len(buses.kv), branches.start[is_closed], branches.end[is_closed])
    snapshot = _peak_snapshot(folder, tables["loads"], notes)
    voltage_pu = _set_point(folder, "buses", "v_mag_pu_set", table, snapshot, 1)
    is_slack, holding = _controls(tables.get("generators"), buses, island, notes)
    loads, is_live, devices = _units(folder, tables, buses, snapshot, is_slack, notes)
    slack = _slack_buses(tables, buses, is_slack, loads.kw[is_live].sum(), notes)
    grid = Circuit(
        buses=buses,
        bus_is_live=np.ones(len(buses.kv), bool),
        joined=np.zeros((2, 0), int),
        branches=branches,
        is_closed=is_closed,
        is_line=is_line,
        shift_degrees=shift,
        loads=loads,
        load_is_live=is_live,
        sources=Sources(slack, voltage_pu[slack]),
        source_degrees=np.zeros(len(slack)),
        devices=devices,
        notes=notes,
        solution=None,
    ).to_grid()
    kept = np.flatnonzero(np.isin(island, island[slack]))  # the grid's buses
    held = np.flatnonzero(np.isin(kept, np.setdiff1d(holding, slack)))
    return with_voltages_held(grid, held, voltage_pu[kept[held]]) if len(held) else grid


def _elements(folder: Path, form: FileFormat) -> Iterator[Element]:
    """The rows of the tables; and each series or other table, as one element."""
    for path in sorted(folder.iterdir()):
        kind, _, attribute = path.name.removesuffix(".csv").partition("-")
        if kind in _TABLES and attribute:
            yield "series", path.name, {attribute: "varies"}
        elif kind in _TABLES:
            spelt = {plain(column): column for column in _KNOWN.read[kind].split()}
            rows, first = read_sheet(path, form).rows, plain(_TABLES[kind][0][0])
            top = next(at for at, row in enumerate(rows) if first in map(plain, row))
            header = [spelt.get(plain(cell), text_of(cell)) for cell in rows[top]]
            for row in rows[top + 1 :]:
                cells = {key: cell for key, cell in zip(header, row, strict=True) if key}
                yield kind, text_of(cells.get("name", row[0])), cells
        elif path.suffix.lower() in (".csv", ".xlsx") and kind not in _NO_ELEMENTS:
            yield "a table", path.name, {}


def _buses(table: Table, column: str, buses: Buses) -> Array:
    return table.indices(column, "bus", buses.name.tolist())


def _branches(tables: dict[str, Table], kind: str, buses: Buses, notes: list[str]) -> list[Array]:
    """The fields of Branches; then whether each is closed, whether a line, and its phase shift.

    A line's impedance is in ohms, and a transformer's per unit of its `s_nom`, which is in MVA.
    """
    table, is_line = tables[kind], kind == "lines"
    start, end = _buses(table, "bus0", buses), _buses(table, "bus1", buses)
    values, is_unknown = _with_types(table, tables.get(f"{kind[:-1]}_types"), is_line)
    names, r, x = np.array(table.texts("name"), str), values["r"], values["x"]
    if (typed := is_unknown & (r == 0) & (x == 0)).any():
        raise table.error(
            int(typed.argmax()),
            "has a standard type and no impedance; call n.calculate_dependent_values() before "
            "n.export_to_csv_folder()",
        )
    doubts = {
        "warning: their types are not in the folder, so their columns are used, which may be "
        "stale; export with export_standard_types=True": is_unknown,
        "rated by s_nom as in PyPSA, which is one unit's rating unless it allows for "
        "num_parallel": table.numbers("num_parallel", 1) != 1,
    }
    if "transformers_hvmv" not in tables:  # Ding0's types are labels, and its s_nom is the total
        notes += [f"{what}: {listing(names[mask])}" for what, mask in doubts.items() if mask.any()]
    if not (kva := 1000 * values["s_nom"]).all() and not is_line:
        raise table.error(int(kva.argmin()), "s_nom must be above 0")
    base = buses.kv[start] ** 2 * 1000 / BASE_KVA if is_line else kva / BASE_KVA
    turned, shift = values["tap_side"] == 1, values["phase_shift"]
    return [
        names,
        np.where(turned, end, start),
        np.where(turned, start, end),
        r / base,
        x / base,
        values["tap_ratio"],
        np.where(kva > 0, kva, UNRATED_KVA),
        table.flags("active", True),
        np.full(len(table), is_line),
        np.where(turned, -shift, shift),
    ]


def _with_types(table: Table, types: Table | None, is_line: bool) -> tuple[dict[str, Array], Array]:
    """The electrical columns, which a type overrides; and which rows have a type that is absent."""
    values = {key: table.numbers(key, 0) for key in ("x", *_TAPS)}
    values |= {key: table.numbers(key, 0, 0) for key in ("r", "s_nom")}
    values["tap_ratio"] = table.numbers("tap_ratio", 1, 0, strict=True)
    named = np.array(table.texts("type", required=False), str)
    index = {name: at for at, name in enumerate(types.texts("name") if types else [])}
    at = np.array([index.get(name, -1) for name in named], int)
    if types:
        new = {key: types.numbers(key, 0)[at] for key in _TABLES[types.path.stem][1]}
        if is_line:
            new |= {key: new[f"{key}_per_length"] * table.numbers("length", 0, 0) for key in "rx"}
        else:
            steps = table.numbers("tap_position", 0) - new["tap_neutral"]
            new["tap_ratio"] = 1 + steps * new["tap_step"] / 100
            new |= {"r": new["vscr"] / 100, "x": np.sqrt(new["vsc"] ** 2 - new["vscr"] ** 2) / 100}
        new |= {key: new[key] / table.numbers("num_parallel", 1, 0) for key in "rx"}
        values = {key: np.where(at < 0, old, new.get(key, old)) for key, old in values.items()}
    return values, (named != "") & (at < 0)


def _with_open_switches(
    switches: Table, buses: Buses, branches: Branches, is_closed: Array
) -> tuple[Branches, Array]:
    """Ding0 opens a ring by ending a line at a spare bus. Here it is open, to the true bus."""
    true_bus = np.arange(len(buses.kv))
    true_bus[_buses(switches, "bus_open", buses)] = _buses(switches, "bus_closed", buses)
    start, end = true_bus[branches.start], true_bus[branches.end]
    is_closed = is_closed & (start == branches.start) & (end == branches.end)
    return replace(branches, start=start, end=end), is_closed


def _controls(
    generators: Table | None, buses: Buses, island: Array, notes: list[str]
) -> tuple[Array, Array]:
    """Which generators are sources, and the buses at which any holds the voltage.

    As in PyPSA, an island's first Slack is its source, and any others become PV.
    """
    if not generators:
        return np.zeros(0, bool), np.zeros(0, int)
    kinds = ["Slack", "PV", "PQ"]  # the last is the default
    control = np.array(kinds)[generators.indices("control", "control", kinds, required=False)]
    control[~generators.flags("active", True)] = "PQ"
    at, slacks = _buses(generators, "bus", buses), np.flatnonzero(control == "Slack")
    first = slacks[np.unique(island[at[slacks]], return_index=True)[1]]
    if len(others := np.array(generators.texts("name"))[np.setdiff1d(slacks, first)]):
        notes.append(f"warning: an island has one Slack, so these become PV: {listing(others)}")
    is_slack = np.isin(np.arange(len(at)), first)
    return is_slack, at[(control != "PQ") & ~is_slack]


def _slack_buses(
    tables: dict[str, Table], buses: Buses, is_slack: Array, load_kw: float, notes: list[str]
) -> Array:
    if station := tables.get("transformers_hvmv"):
        notes.append(f"the source is below {listing(station.texts('name'))}, which is left out")
        return np.unique(_buses(station, "bus1", buses))
    at = np.zeros(0, int)
    if generators := tables.get("generators"):
        at, kw = _buses(generators, "bus", buses), 1000 * generators.numbers("p_nom", 0, 0)
        least_kw = max(load_kw / max(is_slack.sum(), 1), kw[~is_slack].max(initial=0))
        is_small = (kw > 0) & (kw < least_kw)
        if len(small := np.array(generators.texts("name"))[is_slack & is_small]):
            notes.append(
                f"warning: the source is {listing(small)}, which seems too small for a substation. "
                "n.optimize() marks the first generator as Slack; mark the right one instead"
            )
        if is_slack.any():
            return np.unique(at[is_slack])
    first = max([*at, *range(len(buses.kv))], key=lambda bus: buses.kv[bus])
    notes.append(
        f"warning: no generator has the control Slack, so the source is taken to be at the bus "
        f"{buses.name[first]}"
    )
    return np.array([first])


def _peak_snapshot(folder: Path, loads: Table, notes: list[str]) -> int:
    series = _series(folder / "loads-p_set.csv", loads)
    taking = -loads.numbers("sign", -1) * loads.flags("active", True)
    snapshot = 0 if series is None else int(np.nansum(series * taking, 1).argmax())
    if any(folder.glob("*-[pq]_set.csv")):
        notes.append(
            f"series are taken at the first snapshot of the highest load, number {snapshot}"
        )
    return snapshot


def _units(
    folder: Path,
    tables: dict[str, Table],
    buses: Buses,
    snapshot: int,
    is_slack: Array,
    notes: list[str],
) -> tuple[Loads, Array, Devices]:
    """All that takes or gives power; which are active; and those that are storage or solar."""
    parts = []
    for component in filter(tables.get, _SIGNS):
        table, at = tables[component], _buses(tables[component], "bus", buses)
        mw = _set_point(folder, component, "p_set", table, snapshot)
        mvar = _set_point(folder, component, "q_set", table, snapshot)
        mw = np.where(mw == 0, table.numbers("peak_load", 0), mw)
        mw += table.numbers("g", 0) * buses.kv[at] ** 2
        kva = -1000 * table.numbers("sign", _SIGNS[component]) * (mw + 1j * mvar)
        kw, kwh = 1000 * table.numbers("p_nom", 0, 0), 1000 * table.numbers("capacity", 0, 0)
        columns = [
            np.array(table.texts("name")),
            np.full(len(table), component),
            at,
            kva,
            np.full(len(table), "battery") if component == "storage_units" else _solar(table),
            kw,
            np.where(kwh > 0, kwh, kw * table.numbers("max_hours", 1, 0)),
            table.flags("active", True),
        ]
        left_out = {"generators": is_slack, "shunt_impedances": mw == 0}.get(component, [])
        parts.append([np.delete(column, left_out) for column in columns])
    names, of, bus, kva, kind, kw, kwh, active = map(np.concatenate, zip(*parts, strict=True))
    if len(idle := names[(of == "generators") & (kva == 0)]):
        notes.append(f"generators without a p_set, which give no constant power: {listing(idle)}")
    if not kva.imag[of == "loads"].any():
        notes.append("no load has a q_set, so there is no reactive load, and AC currents are low")
    names, kwh = apart_from_loads(names, of), np.where(kind == "battery", kwh, np.nan)
    devices = Devices(names, kind, bus, kw, kwh, np.full(len(kw), np.nan), -kva.real)
    return Loads.of(names, bus, kva, of == "loads"), active, taken(devices, active & (kind != ""))


def _solar(table: Table) -> Array:
    """The kind of device that each is by its carrier or type: solar, or none."""
    about = zip(table.texts("carrier", False), table.texts("type", False), strict=True)
    is_solar = [bool(re.search("solar|pv", f"{a} {b}".lower())) for a, b in about]
    return np.where(is_solar, "solar", "")


def _set_point(
    folder: Path, component: str, key: str, table: Table, snapshot: int, default: float = 0
) -> Array:
    """From the series of those that have one, and else from the table."""
    series, values = _series(folder / f"{component}-{key}.csv", table), table.numbers(key, default)
    if series is None:
        return values
    if snapshot >= len(series):
        raise InputError(f"{component}-{key}.csv has fewer snapshots than loads-p_set.csv")
    return np.where(np.isnan(series[snapshot]), values, series[snapshot])


def _series(path: Path, table: Table) -> Array | None:
    """(snapshots, rows of the table), NaN for those that the file lacks; None without the file."""
    import pandas as pd

    if not path.is_file():
        return None
    try:
        frame = pd.read_csv(io.BytesIO(read_bytes(path)), index_col=0).rename(columns=str.strip)
        values: Array = frame.reindex(columns=table.texts("name")).to_numpy(float)
    except ValueError as error:
        raise InputError(f"{path}: is not a table of numbers by snapshot ({error})") from None
    if not (len(values) and frame.columns.isin(table.texts("name")).any()):
        raise InputError(f"{path}: needs commas, a row of names from {table.path.name}, and values")
    for name in frame.dropna(axis=1, how="all").columns.difference(table.texts("name")):
        warn_once(f"{path}: the column {name!r} is not in {table.path.name}, and was not used")
    return values
