"""From a script's circuit to a Grid, checked against OpenDSS's own solution."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, check_limit, listing
from lsoc_env.grid.circuit import Circuit, apart_from_loads
from lsoc_env.grid.comparison import NOT_CONVERGED, Solution
from lsoc_env.grid.graph import walk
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
from lsoc_env.grid.opendss.elements import ROOT_3, Elements, Link, Unit
from lsoc_env.grid.opendss.phases import Nodes, with_banks
from lsoc_env.grid.opendss.script import run_script, solve
from lsoc_env.grid.unread import Element, Known, unread

SAME_BASE = 0.03  # a declared voltage base this near to a winding's voltage is taken for it
_DEVICES = {"pvsystem": "solar", "storage": "battery"}
DEFAULT_AMPS = 400
# These act through the solution or the admittance that is read, or only watch it.
_SOLVED = (
    "generator pvsystem storage capacitor reactor regcontrol capcontrol swtcontrol invcontrol "
    "expcontrol storagecontroller gendispatcher relay recloser fuse monitor energymeter sensor"
)
_KNOWN = Known(
    read={
        "vsource": "bus1 basekv basemva pu angle mvasc? isc? x?r? [rxz][012] puz[012]",
        "line": "bus? line* length units [rx][01g] [rx]matrix rho earthmodel switch geometry "
        "spacing conductors wires ??cables normamps",
        "transformer": "bus conn kv kva tap pctr pctloadloss x[123h][23lt] xscarray xfmrcode "
        "leadlag bank sub* m??tap numtaps",
        "load": "bus1 conn kv kw* kvar kva pf xfkva allocationfactor cfactor status growth model=1",
    },
    harmless="name like enabled phases class numcust relweight *freq* spectrum *harm ratings "
    "seasons emerg* faultrate pctperm repair vmin* vmax* vlowpu ppm_* ?neut rdcohms core xrconst "
    "thermal n m ??rise pctmean pctstddev pctseriesrl scantype",
    neglected="[cb][01] cmatrix pctimag pctnoloadloss model zipv cvr* yearly daily duty",
)


def from_opendss(path: Path) -> Grid:
    with run_script(path) as dss:
        return _read_circuit(dss)


def _read_circuit(dss: Any) -> Grid:
    converged = solve(dss)
    check_limit(dss.Circuit.NumBuses(), "buses", "the circuit")
    elements, notes = Elements(dss, converged), unread(_elements(dss), _KNOWN)
    if not elements.sources or not elements.links:
        raise InputError("the circuit has no source in service, or no line or transformer")
    if elements.shunts:
        notes.append(
            f"reactive compensation is not modelled, and left out: {listing(elements.shunts)}"
        )
    lines = [link for link in elements.links if link.is_closed and not link.is_switch]
    if usual := [s.name for s in lines if s.amps == DEFAULT_AMPS * len(s.start.phases)]:
        notes.append(
            f"rated {DEFAULT_AMPS} A, OpenDSS's default without normamps: {listing(usual)}"
        )
    nodes = Nodes(elements, dss.Circuit.AllBusNames())
    links = with_banks(elements.links, nodes)
    kv = _voltages(elements, links, nodes, np.array(dss.Settings.VoltageBases()))
    switches = [(nodes[s.start], nodes[s.end]) for s in links if s.is_switch and s.is_closed]
    links = [link for link in links if not (link.is_switch and link.is_closed)]
    solution = None
    if converged:
        load_kw = sum(unit.solved_kw for unit in elements.units if unit.kind == "load")
        kw, loading = np.reshape([(link.kw, link.loading) for link in links], (-1, 2)).T
        solution = Solution("OpenDSS's solution", kw, loading, load_kw)
    else:
        how = "The reading is unchecked, and generators give their nameplate power"
        notes.append(f"{NOT_CONVERGED.format('OpenDSS')}. {how}")
    at = np.array([nodes[source.at] for source in elements.sources])
    _, *columns = zip(*elements.sources, strict=True)
    source_kv, voltage_pu, degrees, ohm = map(np.array, columns)
    per_unit = ohm * BASE_KVA / 1000 / kv[at] ** 2
    return Circuit(
        buses=Buses(nodes.name, kv, _coordinates(dss, nodes.bus)),
        bus_is_live=np.ones(len(kv), bool),
        joined=np.reshape(switches, (-1, 2)).astype(int).T,
        branches=_branches(links, nodes, kv),
        is_closed=np.array([link.is_closed for link in links], bool),
        is_line=np.array([not link.kva for link in links], bool),
        shift_degrees=np.array([link.shift for link in links]),
        loads=_loads(elements.units, nodes),
        load_is_live=np.array([unit.is_live for unit in elements.units], bool),
        sources=Sources(at, voltage_pu * source_kv / kv[at], per_unit.real, per_unit.imag),
        source_degrees=degrees,
        devices=_devices(elements.units, nodes),
        notes=notes,
        solution=solution,
    ).to_grid()


def _elements(dss: Any) -> Iterator[Element]:
    """With the properties that the script has set."""
    for element in dss.Circuit.AllElementNames():
        kind, name = element.lower().split(".", 1)
        dss.Circuit.SetActiveElement(element)
        if kind not in _SOLVED.split() and dss.CktElement.Enabled():
            yield kind, name, json.loads(dss.Element.ToJSON(0)) if kind in _KNOWN.read else {}


def _voltages(elements: Elements, links: list[Link], nodes: Nodes, bases: Array) -> Array:
    """Each node's kV between phases, from the sources and the windings. Declared bases can lack."""

    def nominal(kv: float) -> float:
        near = bases[np.abs(bases / kv - 1) < SAME_BASE]
        return float(near[np.abs(near - kv).argmin()]) if len(near) else float(f"{kv:.4g}")

    closed = [link for link in links if link.is_closed]
    start, end = [nodes[link.start] for link in closed], [nodes[link.end] for link in closed]
    windings = {}
    for link, one, other in zip(closed, start, end, strict=True):
        if link.kva and not 0.8 <= link.kv[0] / link.kv[1] <= 1.25:  # else it is a regulator
            windings[one, other], windings[other, one] = link.kv[1], link.kv[0]
    kv, roots = np.ones(len(nodes.name)), [nodes[source.at] for source in elements.sources]
    kv[roots] = [nominal(source.kv) for source in elements.sources]
    order, previous = walk(len(kv), np.array(start, int), np.array(end, int), np.array(roots))
    for node, above in zip(order.tolist(), previous[order].tolist(), strict=True):
        if above >= 0:
            kv[node] = nominal(windings[above, node]) if (above, node) in windings else kv[above]
    return kv


def _branches(links: list[Link], nodes: Nodes, kv: Array) -> Branches:
    start = np.array([nodes[link.start] for link in links], int)
    end = np.array([nodes[link.end] for link in links], int)
    rows = []
    for link, high, low in zip(links, kv[start].tolist(), kv[end].tolist(), strict=True):
        if link.kva:
            one, other = link.kv[0] * link.taps[0] / high, link.kv[1] * link.taps[1] / low
            rows.append((link.per_unit * other**2 * BASE_KVA / link.kva, one / other, link.kva))
        else:
            rating = link.amps * high / ROOT_3 if link.amps > 0 else UNRATED_KVA
            rows.append((link.ohm * BASE_KVA / 1000 / high**2, 1, rating))
    per_unit, tap, rating_kva = np.reshape(rows, (-1, 3)).T
    names = np.array([link.name for link in links], str)
    r, x = per_unit.real.clip(min=0), per_unit.imag
    return Branches(names, start, end, r, x, tap.real, rating_kva.real)


def _loads(units: list[Unit], nodes: Nodes) -> Loads:
    names = np.array([unit.name for unit in units], str)
    kinds = np.array([unit.kind for unit in units], str)
    kva, bus = np.array([unit.kva for unit in units], complex), [nodes[unit.at] for unit in units]
    return Loads.of(apart_from_loads(names, kinds), np.array(bus, int), kva, kinds == "load")


def _devices(units: list[Unit], nodes: Nodes) -> Devices | None:
    rows = [
        (u.name, _DEVICES[u.kind], nodes[u.at], u.rated_kw, u.kwh, u.charge, -u.kva.real)
        for u in units
        if u.kind in _DEVICES and u.is_live
    ]
    return Devices(*map(np.array, zip(*rows, strict=True))) if rows else None


def _coordinates(dss: Any, buses: Array) -> Array:
    places = {}
    for number, name in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(number)
        if dss.Bus.Coorddefined():
            places[name] = dss.Bus.X(), dss.Bus.Y()
    return np.array([places.get(bus, (np.nan, np.nan)) for bus in buses.tolist()])
