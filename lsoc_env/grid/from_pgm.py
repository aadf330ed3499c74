"""Reading power-grid-model's JSON input, checked against that library's own solution."""

import contextlib
import json
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, check_limit, listing
from lsoc_env.grid.circuit import Circuit, star_legs
from lsoc_env.grid.comparison import NOT_CONVERGED, Solution
from lsoc_env.grid.model import BASE_KVA, UNRATED_KVA, Branches, Buses, Grid, Loads, Sources
from lsoc_env.grid.unread import Element, Known, unread

BASE_VA = 1000 * BASE_KVA
_UNSET = -128  # of a small whole number
_BRANCHES = ("line", "link", "generic_branch", "transformer")
_THREE = "three_winding_transformer"
_UNITS = {"sym_load": 1, "asym_load": 1, "sym_gen": -1, "asym_gen": -1}  # the sign of their demand
_READ = ("node", "source", "shunt", _THREE, *_BRANCHES, *_UNITS)
_IGNORED = ("sensor", "fault", "transformer_tap_regulator")
_ENDS = "from_node to_node from_status to_status"
_WINDINGS = "u[123] [up]k [up]k_* clock* tap_pos tap_nom tap_min tap_max tap_side tap_size"
_KNOWN = Known(
    read={
        "node": "u_rated",
        "source": "node status u_ref u_ref_angle sk rx_ratio",
        "shunt": "node status g1 b1",
        "line": f"{_ENDS} r1 x1 i_n",
        "link": _ENDS,
        "generic_branch": f"{_ENDS} r1 x1 k theta sn",
        "transformer": f"{_ENDS} {_WINDINGS} sn",
        _THREE: f"node_? status_? {_WINDINGS} sn_?",
        **dict.fromkeys(_UNITS, "node status p_specified q_specified"),
    },
    harmless="id name winding_* [rxcgb]0 tan0 z01_ratio *_zero_sequence ?_grounding_*",
    neglected="c1 tan1 g1 b1 i0 p0 type",
)


def is_pgm(top: Any) -> bool:
    """The format of version 1, or the bare tables that came before it."""
    return isinstance(top, dict) and ({"attributes", "data"} <= set(top) or "node" in top)


class _Model(NamedTuple):
    """A branch's electrical data."""

    z: complex  # per unit of its end's voltage
    tap: float = 1.0
    rating_va: float = 0.0  # 0 or NaN for none
    shift_degrees: float = 0.0


class _Edge(NamedTuple):
    name: str
    start: int
    end: int
    is_closed: bool
    model: _Model
    solved_w: float  # into the start
    solved_loading: float
    is_switch: bool = False


def from_pgm(top: dict[str, Any]) -> Grid:
    tables, result = _opened(top)
    node, three = tables["node"], tables[_THREE]
    bus = {node_id: at for at, node_id in enumerate(node["id"].tolist())}
    # Each three-winding transformer gets a bus for its star point.
    wound = [[bus[at] for at in three[f"node_{side}"]] for side in (1, 2, 3)]
    volts = np.r_[node["u_rated"], node["u_rated"][np.array(wound, int)].max(0)]
    names = np.array([*_names(tables, "node"), *(f"transformer {at} star" for at in three["id"])])
    edges = list(_edges(tables, result, bus, volts))
    joined = [(e.start, e.end) for e in edges if e.is_closed and e.is_switch]
    if not (edges := [e for e in edges if not (e.is_closed and e.is_switch)]):
        raise InputError("has no line or transformer")
    name, start, end, is_closed, models, solved_w, loading, is_switch = zip(*edges, strict=True)
    z, tap, va, shift = map(np.array, zip(*models, strict=True))
    ends, rating_kva = np.array([start, end]), np.where(va > 0, va / 1000, UNRATED_KVA)

    notes, solution, shunt = unread(_elements(top), _KNOWN), None, tables["shunt"]
    if len(shunts := _names(tables, "shunt")[(shunt["status"] == 1) & (shunt["b1"] != 0)]):
        notes.append(f"reactive compensation is not modelled, and left out: {listing(shunts)}")
    if np.isfinite(result["node"]["u"]).all():
        load_w = sum(result[kind]["p"].sum() for kind in ("sym_load", "asym_load", "shunt"))
        flows = np.array(solved_w) / 1000, np.array(loading)
        solution = Solution("power-grid-model's solution", *flows, load_w / 1000)
    else:
        notes.append(NOT_CONVERGED.format("power-grid-model"))
    if len(uneven := np.r_[_names(tables, "asym_load"), _names(tables, "asym_gen")]):
        notes.append(f"the phases are added up, though one may carry more, in {listing(uneven)}")
    source = tables["source"][tables["source"]["status"] == 1]
    loads, is_live = _loads(tables, bus)
    return Circuit(
        buses=Buses(names, volts / 1000, np.full((len(volts), 2), np.nan)),
        bus_is_live=np.ones(len(volts), bool),
        joined=np.reshape(joined, (-1, 2)).astype(int).T,
        branches=Branches(np.array(name), ends[0], ends[1], z.real, z.imag, tap, rating_kva),
        is_closed=np.array(is_closed),
        is_line=np.strings.startswith(name, "line") | is_switch,
        shift_degrees=shift,
        loads=loads,
        load_is_live=is_live,
        sources=_sources(source, bus),
        source_degrees=np.degrees(np.nan_to_num(source["u_ref_angle"])),
        devices=None,
        notes=notes,
        solution=solution,
    ).to_grid()


def _elements(top: dict[str, Any]) -> Iterator[Element]:
    """As the file has them, since the library passes over an attribute that it does not know."""
    for kind, rows in top.get("data", top).items():
        for row in () if kind.endswith(("sensor", "fault")) else rows:
            if not isinstance(row, dict):
                row = dict(zip(top["attributes"][kind], row, strict=True))
            yield kind, f"id {row.get('id')}", row


def _opened(top: dict[str, Any]) -> tuple[dict[str, Array], dict[str, Array]]:
    """The input's tables, and those of its balanced solution, which are NaN if there is none.

    Its currents are those of the worst phase, if the input has what an asymmetric flow needs.
    """
    import power_grid_model as pgm
    from power_grid_model.errors import IterationDiverge, PowerGridError, SparseMatrixError
    from power_grid_model.utils import json_deserialize

    if "data" not in top:
        top = {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}, "data": top}
    if top.get("type") != "input" or top.get("is_batch"):
        raise InputError(f"is power-grid-model's {top.get('type')} data; give one grid's input")
    try:
        data: Any = json_deserialize(json.dumps(top))
        given = {getattr(kind, "value", kind): table for kind, table in data.items()}
        others = [k for k in given if k not in _READ and not k.endswith(_IGNORED) and len(given[k])]
        if others:
            raise InputError(f"cannot model power-grid-model's {listing(others)}")
        tables = {kind: given.get(kind, pgm.initialize_array("input", kind, 0)) for kind in _READ}
        check_limit(len(tables["node"]), "buses", "the grid")
        result = {k: pgm.initialize_array("sym_output", k, len(tables[k])) for k in _READ}
        with contextlib.suppress(IterationDiverge, SparseMatrixError):
            solve: Any = partial(pgm.PowerGridModel(data).calculate_power_flow, max_iterations=30)
            result |= {getattr(kind, "value", kind): table for kind, table in solve().items()}
            is_uneven = len(tables["asym_load"]) + len(tables["asym_gen"])
            with contextlib.suppress(PowerGridError):
                for kind, table in solve(symmetric=False).items() if is_uneven else ():
                    for key in {"i_from", "i_to", "i_1", "i_2", "i_3"} & set(table.dtype.names):
                        result[getattr(kind, "value", kind)][key] = table[key].max(1)
    except PowerGridError as error:
        raise InputError(f"power-grid-model: {str(error).strip().splitlines()[0]}") from None
    return tables, result


def _names(tables: dict[str, Array], kind: str) -> Array:
    return np.array([f"{kind.removeprefix('sym_')} {at}" for at in tables[kind]["id"]], str)


def _edges(
    tables: dict[str, Array], result: dict[str, Array], bus: dict[int, int], volts: Array
) -> Iterator[_Edge]:
    for kind in _BRANCHES:
        for name, row, solved in zip(_names(tables, kind), tables[kind], result[kind], strict=True):
            start, end = bus[row["from_node"]], bus[row["to_node"]]
            is_closed = bool(row["from_status"] == row["to_status"] == 1)
            model = _model(kind, row, volts[start], volts[end])
            va = np.sqrt(3) * max(solved["i_from"] * volts[start], solved["i_to"] * volts[end])
            flow = solved["p_from"], va / (model.rating_va or np.inf)
            # A link between voltage levels is an ideal transformer.
            is_switch = kind == "link" and 0.8 <= volts[start] / volts[end] <= 1.25
            yield _Edge(name, start, end, is_closed, model, *flow, is_switch)
    for at, (row, solved) in enumerate(zip(tables[_THREE], result[_THREE], strict=True)):
        ends = [bus[row[f"node_{side}"]] for side in (1, 2, 3)]
        for side, model in enumerate(_legs(row, volts[ends]), 1):
            name, is_closed = f"transformer {row['id']} winding {side}", row[f"status_{side}"] == 1
            va = np.sqrt(3) * solved[f"i_{side}"] * volts[ends[side - 1]]
            flow = solved[f"p_{side}"], va / model.rating_va
            yield _Edge(name, ends[side - 1], len(bus) + at, bool(is_closed), model, *flow)


def _model(kind: str, row: Any, from_v: float, to_v: float) -> _Model:
    if kind == "link":
        return _Model(0j)
    if kind == "transformer":
        u1, u2 = _tapped(row, [row["u1"], row["u2"]])
        z = _impedance(row, "", row["sn"]) * (u2 / to_v) ** 2
        return _Model(z, (u1 / from_v) / (u2 / to_v), row["sn"], 30.0 * row["clock"])
    z = complex(row["r1"], row["x1"]) * BASE_VA / to_v**2
    if kind == "line":
        return _Model(z, rating_va=np.sqrt(3) * from_v * row["i_n"])
    tap, shift = np.nan_to_num(row["k"], nan=1), np.degrees(np.nan_to_num(row["theta"]))
    return _Model(z, tap, row["sn"], shift)


def _legs(row: Any, bus_v: Array) -> list[_Model]:
    """From each of three windings to the star point: z_1 = (z_12 + z_13 − z_23) / 2, and so on."""
    sn = [row[f"sn_{side}"] for side in (1, 2, 3)]
    pairs = [(2, 3), (1, 3), (1, 2)]  # opposite each winding
    z = np.array([_impedance(row, f"_{a}{b}", min(sn[a - 1], sn[b - 1])) for a, b in pairs])
    legs = star_legs(z.real.sum() / 2 - z.real) + 1j * star_legs(z.imag.sum() / 2 - z.imag)
    taps = _tapped(row, [row[f"u{side}"] for side in (1, 2, 3)]) / bus_v
    shifts = 0.0, -30.0 * row["clock_12"], -30.0 * row["clock_13"]
    return list(map(_Model, legs, taps, sn, shifts))


def _tap_positions(row: Any) -> tuple[int, int]:
    """The present and the nominal one."""
    nominal = 0 if row["tap_nom"] == _UNSET else int(row["tap_nom"])
    return nominal if row["tap_pos"] == _UNSET else int(row["tap_pos"]), nominal


def _tapped(row: Any, volts: list[float]) -> list[float]:
    """The windings' voltages: u + sign(tap_max − tap_min) · (tap_pos − tap_nom) · tap_size."""
    position, nominal = _tap_positions(row)
    step = np.sign(int(row["tap_max"]) - int(row["tap_min"])) * row["tap_size"]
    return [u + (position - nominal) * step * (at == row["tap_side"]) for at, u in enumerate(volts)]


def _impedance(row: Any, pair: str, sn: float) -> complex:
    """On `sn`, r = pk / sn and |z| = uk. Both run straight to their values at the end taps."""
    position, nominal = _tap_positions(row)
    end = "max" if (position - nominal) * (int(row["tap_max"]) - nominal) > 0 else "min"
    share = position != nominal and (position - nominal) / (int(row[f"tap_{end}"]) - nominal or 1)
    uk, pk = (
        row[key] + share * np.nan_to_num(row[f"{key}_{end}"] - row[key])
        for key in (f"uk{pair}", f"pk{pair}")
    )
    return complex(pk / sn, np.sqrt(max(uk**2 - (pk / sn) ** 2, 0))) * BASE_VA / sn


def _sources(source: Array, bus: dict[int, int]) -> Sources:
    """|z| = 1 / sk, with the library's defaults."""
    ratio = np.nan_to_num(source["rx_ratio"], nan=0.1)
    x = BASE_VA / np.nan_to_num(source["sk"], nan=1e10) / np.hypot(1, ratio)
    at = np.array([bus[node] for node in source["node"]], int)
    return Sources(at, np.nan_to_num(source["u_ref"], nan=1), ratio * x, x)


def _loads(tables: dict[str, Array], bus: dict[int, int]) -> tuple[Loads, Array]:
    """Loads, generators and the shunts that take real power; and which are in service."""
    tables = tables | {"shunt": tables["shunt"][np.abs(tables["shunt"]["g1"]) > 0]}
    kinds, kva, is_load = [*_UNITS, "shunt"], [], []
    for kind, sign in _UNITS.items():
        va = tables[kind]["p_specified"] + 1j * np.nan_to_num(tables[kind]["q_specified"])
        kva.append(sign * (va if va.ndim == 1 else va.sum(1)) / 1000)
        is_load.append(np.full(len(va), sign > 0))
    volts = tables["node"]["u_rated"][[bus[node] for node in tables["shunt"]["node"]]]
    kva.append(tables["shunt"]["g1"] * volts**2 / 1000)
    is_load.append(np.ones(len(volts), bool))
    names = np.concatenate([_names(tables, kind) for kind in kinds])
    at = np.array([bus[node] for kind in kinds for node in tables[kind]["node"]], int)
    is_live = np.concatenate([tables[kind]["status"] == 1 for kind in kinds])
    return Loads.of(names, at, np.concatenate(kva), np.concatenate(is_load)), is_live
