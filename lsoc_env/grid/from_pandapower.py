"""Reading a pandapower network. Whatever is left out is named in the notes, or refused."""

import contextlib
import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, check_limit, listing
from lsoc_env.base.storage import check_version
from lsoc_env.grid.circuit import Circuit, apart_from_loads
from lsoc_env.grid.comparison import NOT_CONVERGED
from lsoc_env.grid.model import BASE_KVA, Buses, Devices, Grid, Loads, Sources
from lsoc_env.grid.pandapower_branches import IN_DC, read_branches
from lsoc_env.grid.pandapower_tables import column, in_service, names_of, positions
from lsoc_env.grid.unread import Element, Known, unread
from lsoc_env.tables.table import NO, YES

FORMAT_VERSION = 2  # of what `to_pandapower` adds to a network

_REFUSED = {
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
_UNIT = "bus p_mw q_mvar scaling curtailable"
_WINDINGS = "?v_bus vn_* vk* shift_* tap_* tap2_* id_characteristic_table"
_KNOWN = Known(
    read={
        "bus": "vn_kv",
        "ext_grid": "bus vm_pu va_degree r_ohm x_ohm",
        "line": "from_bus to_bus length_km [rx]_ohm_per_km max_i_ka df parallel starts_feeder",
        "trafo": f"{_WINDINGS} df parallel starts_feeder leakage_*",
        "trafo3w": f"{_WINDINGS} sn_*",
        "impedance": "from_bus to_bus [rx]ft_pu [rx]tf_pu [rx]_pu starts_feeder",
        "switch": "bus element et closed z_ohm in_ka",
        "shunt": "bus q_mvar vn_kv step max_step scaling",
        "storage": f"{_UNIT} soc_percent",
        "gen": f"{_UNIT} slack",
        "user_pf_options": "init* tolerance_mva algorithm numba calculate_voltage_angles",
        **dict.fromkeys(["load", "sgen"], _UNIT),
        **dict.fromkeys(["svc", "ssc", "measurement", "poly_cost", "pwl_cost", "group"], "*"),
    },
    # Labels; limits for optimal flow; data for faults and unbalanced flow; converters' additions.
    harmless="in_service *name *type geo zone description sn_mva min_* max_* controllable "
    "slack_weight *curve* id_q_* current_source s_sc_* rx* k *0_* *0x* si0* vector_group oltc "
    "power_station_unit alpha temperature_* endtemp_* cos_phi *_idx *_id pf_converged sernum "
    "substat* equipment *_gas_* subnet voltlvl profile",
    neglected="c_nf_per_km g_us_per_km pfe_kw i0_percent [gb][ft]_pu const_*",
)


def from_pandapower(net: Any) -> Grid:
    check_limit(len(net.bus), "buses", "the network")
    grids, slack = in_service(net.ext_grid), in_service(net.gen[net.gen.slack.astype(bool)])
    if not len(grids) + len(slack):
        raise InputError("has no external grid in service, and no gen whose slack is true")
    extension = net.get("lsoc", {"format_version": 1})
    check_version(extension.get("format_version"), FORMAT_VERSION, "the network's lsoc entry")
    notes = _unmodelled(net) + unread(_elements(net), _KNOWN)
    switches = net.switch[(net.switch.et == "b") & net.switch.closed.astype(bool)]
    if (resistive := column(switches, "z_ohm", 0.0) > 0).any():
        notes.append(f"taken as ideal switches: {listing(names_of(switches, 'switch')[resistive])}")
    loads, active = _loads(net)
    edges, kv = read_branches(net), net.bus.vn_kv.to_numpy(float)
    if len(impedances := in_service(net.impedance)):
        rated = listing(names_of(impedances, "impedance"))
        notes.append(f"impedance elements are rated by their sn_mva: {rated}")
    if edges.solution is None:
        notes.append("warning: pandapower cannot solve this network, so its reading is unchecked")
    elif edges.solution.by == IN_DC:
        notes.append(NOT_CONVERGED.format("pandapower"))
    sources = Sources(positions(net, np.r_[grids.bus, slack.bus]), np.r_[grids.vm_pu, slack.vm_pu])
    if "x_ohm" in grids:
        per_ohm = BASE_KVA / 1000 / kv[sources.bus] ** 2
        r, x = (np.r_[column(grids, key, 0.0), np.zeros(len(slack))] for key in ("r_ohm", "x_ohm"))
        sources = replace(sources, r=r * per_ohm, x=x * per_ohm)
    star = positions(net, net.trafo3w.hv_bus)  # each gets a bus of its own
    star_names = np.strings.add(names_of(net.trafo3w, "trafo3w", True), " star")
    names = np.r_[names_of(net.bus, "bus", True), star_names]
    xy, live = _coordinates(net), net.bus.in_service.to_numpy(bool)
    return Circuit(
        buses=Buses(names, np.r_[kv, kv[star]], np.r_[xy, xy[star]]),
        bus_is_live=np.r_[live, net.trafo3w.in_service.to_numpy(bool)],
        joined=np.array([positions(net, switches.bus), positions(net, switches.element)]),
        branches=edges.branches,
        is_closed=edges.is_closed,
        is_line=edges.is_line,
        shift_degrees=edges.shift_degrees,
        loads=loads,
        load_is_live=active,
        sources=sources,
        source_degrees=np.r_[grids.va_degree, np.zeros(len(slack))],
        devices=_devices(net),
        notes=notes,
        solution=edges.solution,
        starts_feeder=edges.starts_feeder,
        landmarks=extension.get("landmarks", {}),
    ).to_grid()


def _unmodelled(net: Any) -> list[str]:
    for table, what in _REFUSED.items():
        if table in net and len(present := in_service(net[table])):
            raise InputError(f"cannot model the {what}: {listing(names_of(present, table))}")
    return [
        f"reactive compensation is not modelled, and left out: {listing(names_of(present, table))}"
        for table in _REACTIVE
        if table in net and len(present := in_service(net[table]))
    ]


def _elements(net: Any) -> Iterator[Element]:
    """Results, drawings and the curves that other tables refer to are no elements."""
    yield "user_pf_options", "the network", net.get("user_pf_options", {})
    for kind, table in net.items():
        is_table = not getattr(table, "empty", True)
        if is_table and not re.search("^_|^res_|geodata|characteristic", kind):
            rows = _units(net, kind)
            for name, row in zip(names_of(rows, kind), rows.to_dict("records"), strict=True):
                yield kind, name, row


def _units(net: Any, kind: str) -> Any:
    """A table, without the generators that are sources."""
    return net.gen[~net.gen.slack.astype(bool)] if kind == "gen" else net[kind]


def _loads(net: Any) -> tuple[Loads, Array]:
    """Loads, storage and generators alike: whatever feeds in counts as generation."""
    parts = []
    for kind, sign in {"load": 1, "storage": 1, "sgen": -1, "gen": -1}.items():
        table = _units(net, kind)
        names = names_of(table, kind, unique=True)
        scale = sign * 1000 * column(table, "scaling", 1.0)
        kva = scale * table.p_mw.to_numpy(float) + 1j * scale * column(table, "q_mvar", 0.0)
        columns = positions(net, table.bus), kva, _curtailable(table, names)
        parts.append((names, np.full(len(table), kind), *columns, table.in_service.to_numpy(bool)))
    names, kinds, bus, kva, curtailable, active = map(np.concatenate, zip(*parts, strict=True))
    loads = Loads.of(apart_from_loads(names, kinds), bus, kva, kinds == "load")
    return replace(loads, curtailable=curtailable), active


def _curtailable(table: Any, names: Array) -> Array:
    texts = [text.strip().lower().removesuffix(".0") for text in column(table, "curtailable", "")]
    for name, text in zip(names.tolist(), texts, strict=True):
        if text not in {"", *YES, *NO}:
            raise InputError(f"load {name!r}: curtailable must be yes or no, not {text!r}")
    return np.array([text in YES for text in texts], bool)


def _devices(net: Any) -> Devices:
    """Storage, and static generators whose `type` is PV."""
    is_pv = np.char.lower(column(net.sgen, "type", "")) == "pv" if len(net.sgen) else []
    parts = []
    for table, kind, name, sign in [
        (in_service(net.storage), "battery", "storage", -1),
        (in_service(net.sgen.loc[is_pv]), "solar", "sgen", 1),
    ]:
        kw = 1000 * table.p_mw.to_numpy(float)
        rated = 1000 * np.fmax(column(table, "sn_mva", np.nan), column(table, "max_p_mw", np.nan))
        kwh = 1000 * column(table, "max_e_mwh", np.nan)
        about = names_of(table, name, unique=True), np.full(len(table), kind)
        size = np.where(rated > 0, rated, np.abs(kw)), np.where(kwh > 0, kwh, np.nan)
        charge = (column(table, "soc_percent", np.nan) / 100).clip(0, 1)
        gives_kw = sign * kw * column(table, "scaling", 1.0)
        parts.append((*about, positions(net, table.bus), *size, charge, gives_kw))
    return Devices(*map(np.concatenate, zip(*parts, strict=True)))


def _coordinates(net: Any) -> Array:
    """A busbar that is drawn as a line or an area stands at the mean of its points."""
    xy = np.full((len(net.bus), 2), np.nan)
    for at, geo in enumerate(net.bus.geo if "geo" in net.bus else ()):
        # It is only a picture.
        with contextlib.suppress(ValueError, TypeError, KeyError, IndexError):
            shape = geo if isinstance(geo, dict) else json.loads(geo)
            points = np.array(shape["coordinates"], float)
            xy[at] = points.reshape(-1, points.shape[-1])[:, :2].mean(0)
    return xy
