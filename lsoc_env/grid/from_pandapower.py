"""Reading a pandapower network. Whatever is left out is named in the notes, or refused."""

import copy
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lsoc_env.base.arrays import Array, fields
from lsoc_env.base.errors import InputError, check_limit, listing, require
from lsoc_env.base.storage import check_version
from lsoc_env.grid.assemble import assemble
from lsoc_env.grid.graph import components, walk
from lsoc_env.grid.model import BASE_KVA, Branches, Buses, Devices, Grid, Loads, Sources

FORMAT_VERSION = 1  # of what `to_pandapower` adds to a network

_REFUSED = {
    "trafo3w": "three-winding transformer (give it as two-winding ones)",
    "impedance": "impedance element (give it as a line)",
    "dcline": "DC line",
    "line_dc": "DC line",
    "vsc": "converter",
    "tcsc": "series compensator",
    "ward": "ward equivalent",
    "xward": "ward equivalent",
    "motor": "motor (give it as a load)",
    "asymmetric_load": "asymmetric load (give it as a load)",
    "asymmetric_sgen": "asymmetric generator (give it as an sgen)",
}
_REACTIVE = ("shunt", "svc", "ssc")


def read_json(path: Path) -> Grid:
    pandapower = require("pandapower", "grids")
    try:
        net = pandapower.from_json_string(path.read_text("utf-8-sig"), convert=True)
        if not len(net.bus):
            raise ValueError("it has no buses")
    except Exception as error:  # pandapower lets through whatever its decoder meets
        raise InputError(f"is not a pandapower network ({error})") from None
    return from_pandapower(net)


def from_pandapower(net: Any, remarks: Sequence[str] = ()) -> Grid:
    check_limit(len(net.bus), "buses", "the network")
    if not (net.ext_grid.in_service.any() or (net.gen.slack & net.gen.in_service).any()):
        raise InputError("has no external grid in service")
    notes = [*remarks, *_unmodelled(net)]
    node = _fuse(net, notes)
    branches, shift, closed, starts = _branches(net, node)
    loads, active = _loads(net, node)
    grids, slack = _live(net.ext_grid), _live(net.gen[net.gen.slack.astype(bool)])
    source_bus = node[_at(net, np.r_[grids.bus, slack.bus])]
    in_service = net.bus.in_service.to_numpy(bool)

    closed &= in_service[branches.start] & in_service[branches.end]
    closed &= branches.start != branches.end
    island = components(len(node), branches.start[closed], branches.end[closed])
    kept = np.isin(island, island[source_bus]) & in_service & (node == np.arange(len(node)))
    closed &= kept[branches.start]
    active &= kept[loads.bus]
    names = _names(net.bus, "bus", unique=True)
    for what, left_out in [
        ("buses", names[~kept[node]]),
        ("branches", branches.name[~closed]),
        ("loads and generators", loads.name[~active]),
    ]:
        if len(left_out):
            notes.append(f"{what} out of service or cut off, and left out: {listing(left_out)}")

    index = np.cumsum(kept) - 1
    branch_parts = {name: values[closed] for name, values in fields(branches).items()}
    load_parts = {name: values[active] for name, values in fields(loads).items()}
    for parts, name in [(branch_parts, "start"), (branch_parts, "end"), (load_parts, "bus")]:
        parts[name] = index[parts[name]]
    first = np.unique(source_bus, return_index=True)[1]
    first = first[kept[source_bus[first]]]
    sources = Sources(index[source_bus[first]], np.r_[grids.vm_pu, slack.vm_pu][first])
    branches = Branches(**branch_parts)
    angles = np.r_[grids.va_degree, np.zeros(len(slack))][first]
    _check_shifts(int(kept.sum()), branches, shift[closed], sources.bus, angles)

    ours = net.get("lsoc", {"format_version": FORMAT_VERSION})
    check_version(ours.get("format_version"), FORMAT_VERSION, "the network's lsoc entry")
    buses = Buses(names[kept], net.bus.vn_kv.to_numpy(float)[kept], _coordinates(net)[kept])
    heads = {branch: name for branch, name in enumerate(starts[closed].tolist()) if name}
    marks = ours.get("landmarks", {})
    grid = assemble(buses, branches, Loads(**load_parts), sources, heads, marks, notes)
    return replace(grid, devices=_devices(net, np.where(kept, index, -1)[node]))


def _live(table: Any) -> Any:
    return table[table.in_service.astype(bool)]


def _at(net: Any, labels: Any) -> Array:
    """Positions in the bus table."""
    found = net.bus.index.get_indexer(labels)
    if (found < 0).any():
        raise InputError(
            f"an element stands at bus {np.asarray(labels)[found < 0][0]}, which does not exist"
        )
    return np.asarray(found)


def _column(table: Any, name: str, default: Any) -> Array:
    values = table[name] if name in table else [default] * len(table)
    absent = table[name].isna() if name in table else [False] * len(table)
    return np.array(
        [default if a else v for v, a in zip(values, absent, strict=True)], type(default)
    )


def _names(table: Any, kind: str, unique: bool = False) -> Array:
    """The source's names; the kind and index stand in for an absent one."""
    given = _column(table, "name", "").tolist()
    names = [name.strip() or f"{kind} {at}" for name, at in zip(given, table.index, strict=True)]
    if unique:
        distinct, counts = np.unique(names, return_counts=True)
        shared = set(distinct[counts > 1].tolist())
        names = [
            f"{n} ({at})" if n in shared else n for n, at in zip(names, table.index, strict=True)
        ]
    return np.array(names, str)


def _unmodelled(net: Any) -> list[str]:
    for table, what in _REFUSED.items():
        if table in net and len(present := _live(net[table])):
            raise InputError(f"cannot model the {what}: {listing(_names(present, table))}")
    return [
        f"reactive compensation is not modelled, and left out: {listing(_names(present, table))}"
        for table in _REACTIVE
        if table in net and len(present := _live(net[table]))
    ]


def _fuse(net: Any, notes: list[str]) -> Array:
    """For each bus, the first of those that closed switches join it to."""
    switches = net.switch[(net.switch.et == "b") & net.switch.closed.astype(bool)]
    one, other = _at(net, switches.bus), _at(net, switches.element)
    in_service = net.bus.in_service.to_numpy(bool)
    joins = in_service[one] & in_service[other]
    if (resistive := _column(switches, "z_ohm", 0.0) > 0).any():
        notes.append(f"taken as ideal switches: {listing(_names(switches, 'switch')[resistive])}")
    group = components(len(net.bus), one[joins], other[joins])
    return np.asarray(np.unique(group, return_index=True)[1][group])


def _branches(net: Any, node: Array) -> tuple[Branches, Array, Array, Array]:
    """Lines, then transformers; with their phase shifts, states and the feeders they start."""
    line, trafo = net.line, net.trafo
    names = np.r_[_names(line, "line"), _names(trafo, "trafo")]
    start, end = (
        _at(net, np.r_[line.from_bus, trafo.hv_bus]),
        _at(net, np.r_[line.to_bus, trafo.lv_bus]),
    )
    for table, kind, columns in [
        (line, "line", ["length_km", "r_ohm_per_km", "x_ohm_per_km", "max_i_ka"]),
        (trafo, "trafo", ["sn_mva", "vk_percent", "vkr_percent", "vn_hv_kv", "vn_lv_kv"]),
        (net.bus, "bus", ["vn_kv"]),
    ]:
        for column in columns:
            values = table[column].to_numpy(float)
            good = values >= 0 if column in ("r_ohm_per_km", "vkr_percent") else values > 0
            if not good.all():
                name = str(_names(table, kind)[good.argmin()])
                raise InputError(
                    f"{kind} {name!r}: {column} is {values[good.argmin()]:g}, and must be positive"
                )

    # pandapower works out taps and magnetising branches itself, on a copy with all in service.
    whole = copy.deepcopy(net)
    whole.switch = whole.switch.iloc[:0]
    for table in (whole.bus, whole.line, whole.trafo):
        table["in_service"] = True
    to_ppc = require("pandapower.converter.pypower.to_ppc", "grids").to_ppc
    case = to_ppc(whole, init="flat", check_connectivity=False, mode="pf")
    r, x, tap, shift = case["branch"][: len(names), [2, 3, 8, 9]].real.T
    per_unit = BASE_KVA / (1000 * case["baseMVA"])

    line_mva = np.sqrt(3) * net.bus.vn_kv.to_numpy()[start[: len(line)]] * line.max_i_ka
    rating = (
        1000 * np.r_[line_mva * line.df * line.parallel, trafo.sn_mva * trafo.df * trafo.parallel]
    )
    opened = net.switch[~net.switch.closed.astype(bool)]
    closed = [
        table.in_service.to_numpy(bool) & ~table.index.isin(opened.element[opened.et == kind])
        for table, kind in [(line, "l"), (trafo, "t")]
    ]
    tap = np.where(tap == 0, 1, tap)
    branches = Branches(
        names, node[start], node[end], r * per_unit, x * per_unit, tap, rating.astype(float)
    )
    starts = np.r_[_column(line, "starts_feeder", ""), _column(trafo, "starts_feeder", "")]
    return branches, shift, np.concatenate(closed), starts


def _loads(net: Any, node: Array) -> tuple[Loads, Array]:
    """Loads, storage and generators alike: whatever feeds in counts as generation."""
    parts = []
    others = net.gen[~net.gen.slack.astype(bool)]
    for table, kind, sign in [
        (net.load, "load", 1),
        (net.storage, "storage", 1),
        (net.sgen, "sgen", -1),
        (others, "gen", -1),
    ]:
        scale = sign * 1000 * table.scaling.to_numpy(float)
        kw, kvar = scale * table.p_mw.to_numpy(float), scale * _column(table, "q_mvar", 0.0)
        parts.append(
            (
                _names(table, kind, unique=True),
                node[_at(net, table.bus)],
                np.maximum(kw, 0),
                np.where(kw > 0, kvar, 0),
                np.maximum(-kw, 0),
                _column(table, "curtailable", False),
                table.in_service.to_numpy(bool),
            )
        )
    *columns, active = map(np.concatenate, zip(*parts, strict=True))
    return Loads(*columns), active


def _devices(net: Any, bus_index: Array) -> Devices | None:
    """Storage, and static generators whose `type` is PV, where they have a size."""
    is_pv = np.char.lower(_column(net.sgen, "type", "")) == "pv" if len(net.sgen) else []
    parts = []
    for table, kind, name, sign in [
        (_live(net.storage), "battery", "storage", -1),
        (_live(net.sgen.loc[is_pv]), "solar", "sgen", 1),
    ]:
        kw = 1000 * table.p_mw.to_numpy(float)
        rated = 1000 * np.fmax(_column(table, "sn_mva", np.nan), _column(table, "max_p_mw", np.nan))
        kwh = 1000 * _column(table, "max_e_mwh", np.nan)
        parts.append(
            (
                _names(table, name, unique=True),
                np.full(len(table), kind),
                bus_index[_at(net, table.bus)],
                np.where(rated > 0, rated, np.abs(kw)),
                np.where(kwh > 0, kwh, np.nan),
                (_column(table, "soc_percent", np.nan) / 100).clip(0, 1),
                sign * kw * table.scaling.to_numpy(float),
            )
        )
    columns = list(map(np.concatenate, zip(*parts, strict=True)))
    kept = (columns[2] >= 0) & (columns[3] > 0)
    return Devices(*(column[kept] for column in columns)) if kept.any() else None


def _check_shifts(
    n_buses: int, branches: Branches, shift: Array, roots: Array, angles: Array
) -> None:
    """Shifts that cancel around every loop drive no flow, and can be dropped. Refuse others."""
    start, end = branches.start.tolist(), branches.end.tolist()
    lag = dict(zip(zip(start, end, strict=True), shift, strict=True))
    order, previous = walk(n_buses, branches.start, branches.end, roots)
    angle = np.zeros(n_buses)
    angle[roots] = angles
    for bus, above in zip(order.tolist(), previous[order].tolist(), strict=True):
        if above >= 0:
            angle[bus] = angle[above] - (
                lag[above, bus] if (above, bus) in lag else -lag[bus, above]
            )
    left = (angle[start] - shift - angle[end] + 180) % 360 - 180
    if (uneven := np.abs(left) > 1e-6).any():
        raise InputError(
            "phase shifts or source angles differ around the loop through "
            + listing(branches.name[uneven])
        )


def _coordinates(net: Any) -> Array:
    texts = _column(net.bus, "geo", "").tolist()
    return np.array([json.loads(t)["coordinates"][:2] if t else [np.nan] * 2 for t in texts], float)
