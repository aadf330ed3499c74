"""The branches of a pandapower network, with pandapower's own impedances and solution."""

import contextlib
import copy
import warnings
from typing import Any, NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, listing, require
from lsoc_env.grid.circuit import star_legs
from lsoc_env.grid.comparison import Solution
from lsoc_env.grid.model import BASE_KVA, UNRATED_KVA, Branches
from lsoc_env.grid.pandapower_tables import column, in_service, names_of, positions

IN_AC, IN_DC = "pandapower's AC solution", "pandapower's DC solution"
SIDES = ("hv", "mv", "lv")
# The columns that must be numbers, and what each must be above. -1 stands for at least 0.
_NEEDED: dict[str, dict[str, float]] = {
    "bus": {"vn_kv": 0},
    "line": {"length_km": -1, "r_ohm_per_km": -1, "x_ohm_per_km": -np.inf},
    "trafo": {"sn_mva": 0, "vk_percent": 0, "vkr_percent": -1, "vn_hv_kv": 0, "vn_lv_kv": 0},
    "impedance": {"sn_mva": 0, "rft_pu": -1, "xft_pu": -np.inf},
    "trafo3w": {
        key.format(side): 0 for side in SIDES for key in ("sn_{}_mva", "vk_{}_percent", "vn_{}_kv")
    },
}


class NetworkBranches(NamedTuple):
    """Lines, transformers, three-winding ones by side, impedances, and open bus switches."""

    branches: Branches
    is_closed: Array
    is_line: Array
    shift_degrees: Array
    starts_feeder: Array
    solution: Solution | None


def read_branches(net: Any) -> NetworkBranches:
    line, trafo, three, impedance = net.line, net.trafo, net.trafo3w, net.impedance
    opened = net.switch[~net.switch.closed.astype(bool)]
    gaps, star = opened[opened.et == "b"], len(net.bus) + np.arange(len(three))
    sides = [positions(net, three[f"{side}_bus"]) for side in SIDES]
    ends = [  # of each kind of branch
        (positions(net, line.from_bus), positions(net, line.to_bus)),
        (positions(net, trafo.hv_bus), positions(net, trafo.lv_bus)),
        *[(sides[0], star), (star, sides[1]), (star, sides[2])],
        (positions(net, impedance.from_bus), positions(net, impedance.to_bus)),
        (positions(net, gaps.bus), positions(net, gaps.element)),
    ]
    start, end = np.hstack(ends)
    is_closed = [
        table.in_service.to_numpy(bool) & ~table.index.isin(opened.element[opened.et == kind])
        for table, kind in [(line, "l"), (trafo, "t")]
    ]
    cut = set(zip(opened.element[opened.et == "t3"], opened.bus[opened.et == "t3"], strict=True))
    for side in SIDES:
        windings = zip(three.index, three[f"{side}_bus"], strict=True)
        is_connected = [winding not in cut for winding in windings]
        is_closed.append(three.in_service.to_numpy(bool) & np.array(is_connected, bool))
    is_closed.append(impedance.in_service.to_numpy(bool))

    checked, unknown = _checked_copy(net)
    r, x, tap, shift = (np.r_[values, np.zeros(len(gaps))] for values in _parameters(checked))
    r[: len(line)][unknown] = np.nan
    legs = slice(len(line) + len(trafo), len(r) - len(gaps) - len(impedance))
    r[legs], x[legs] = (star_legs(values[legs].reshape(3, -1)).ravel() for values in (r, x))
    per_ka = np.sqrt(3) * net.bus.vn_kv.to_numpy(float)
    line_mva = per_ka[start[: len(line)]] * column(line, "max_i_ka", 0.0) * column(line, "df", 1.0)
    rating_kva = 1000 * np.r_[
        line_mva * line.parallel,
        checked.trafo.sn_mva * column(trafo, "df", 1.0) * trafo.parallel,
        *(checked.trafo3w[f"sn_{side}_mva"] for side in SIDES),
        checked.impedance.sn_mva,
        per_ka[positions(net, gaps.bus)] * column(gaps, "in_ka", 0.0),
    ].astype(float)
    rating_kva = np.where(rating_kva == 0, UNRATED_KVA, rating_kva.clip(max=UNRATED_KVA))
    named = [
        ("line", names_of(line, "line", True)),
        ("trafo", names_of(trafo, "trafo", True)),
        *(("trafo3w", np.strings.add(names_of(three, "trafo3w", True), f" {s}")) for s in SIDES),
        ("impedance", names_of(impedance, "impedance", True)),
        ("switch", names_of(gaps, "switch", True)),
    ]
    kinds = np.concatenate([np.full(len(names), kind) for kind, names in named])
    names = np.concatenate([names for _, names in named])
    starts = np.full(len(names), "", object)
    for kind in ("line", "trafo", "impedance"):
        starts[kinds == kind] = column(net[kind], "starts_feeder", "")
    is_line, is_impedance = np.isin(kinds, ["line", "switch"]), kinds == "impedance"
    is_line[is_impedance] = np.isclose(per_ka[start[is_impedance]], per_ka[end[is_impedance]])
    return NetworkBranches(
        Branches(names, start, end, r, x, np.where(tap == 0, 1, tap), rating_kva),
        np.concatenate([*is_closed, np.zeros(len(gaps), bool)]),
        is_line,
        shift,
        starts.astype(str),
        _solution(checked, rating_kva),
    )


def _checked_copy(net: Any) -> tuple[Any, Array]:
    """One that pandapower can convert, and the lines out of service whose impedance is unknown."""
    checked, unknown = copy.deepcopy(net), np.zeros(len(net.line), bool)
    for kind, columns in _NEEDED.items():
        table = checked[kind]
        for name, least in columns.items():
            values = column(table, name, np.nan)
            bad = ~(np.isfinite(values) & (values >= 0 if least == -1 else values > least))
            if (refused := bad & table.in_service.to_numpy(bool)).any():
                need = "positive" if least == 0 else "at least 0" if least == -1 else "a number"
                raise InputError(
                    f"{kind} {str(names_of(table, kind)[refused][0])!r}: {name} is "
                    f"{values[refused][0]:g}, and must be {need}"
                )
            table[name] = np.where(bad, 1.0, values)
            unknown |= bad if kind == "line" else False
    both = in_service(net.impedance)
    is_even = np.isclose(both.rft_pu + 1j * both.xft_pu, both.rtf_pu + 1j * both.xtf_pu)
    if not is_even.all():
        names = listing(names_of(both, "impedance")[~is_even])
        raise InputError(f"cannot model an impedance that differs with direction: {names}")
    lines = checked.line  # pandapower divides by these
    lines["length_km"] = lines.length_km.clip(lower=1e-9)
    kv = checked.bus.vn_kv.to_numpy()[positions(net, lines.from_bus)]
    lines["x_ohm_per_km"] = lines.x_ohm_per_km.where(lines.x_ohm_per_km != 0, 1e-12 * kv**2)
    return checked, unknown


def _parameters(checked: Any) -> tuple[Array, ...]:
    """r, x, tap and shift. pandapower works out taps and magnetising branches itself."""
    all_on = copy.deepcopy(checked)
    for name in ("switch", "ext_grid", "gen", "sgen", "storage", "measurement"):
        all_on[name] = all_on[name].iloc[:0].copy()
    for table in (all_on.bus, all_on.line, all_on.trafo, all_on.trafo3w, all_on.impedance):
        table["in_service"] = True
    require("pandapower", "grids").create_ext_grid(all_on, all_on.bus.index[0])
    to_ppc = require("pandapower.converter.pypower.to_ppc", "grids").to_ppc
    with warnings.catch_warnings(action="ignore"):
        case = to_ppc(all_on, init="flat", check_connectivity=False, mode="pf")
    count = len(all_on.line) + len(all_on.trafo) + 3 * len(all_on.trafo3w) + len(all_on.impedance)
    r, x, tap, shift = case["branch"][:count, [2, 3, 8, 9]].real.T
    per_unit = BASE_KVA / (1000 * case["baseMVA"])
    return r * per_unit, x * per_unit, tap, shift


def _solution(net: Any, rating_kva: Array) -> Solution | None:
    """In AC, or in DC where that fails."""
    pandapower = require("pandapower", "grids")
    for by, run in [(IN_AC, pandapower.runpp), (IN_DC, pandapower.rundcpp)]:
        # It raises UserWarning, its own errors and NumPy's.
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            run(net, numba=False)
            three = net.res_trafo3w
            windings = three.p_hv_mw, -three.p_mv_mw, -three.p_lv_mw
            mw = [net.res_line.p_from_mw, net.res_trafo.p_hv_mw, *windings]
            mw.append(net.res_impedance.p_from_mw)
            kw = np.zeros(len(rating_kva))
            kw[: sum(map(len, mw))] = 1000 * np.concatenate(mw)
            loading = np.abs(kw) / rating_kva
            reported = np.r_[net.res_line.loading_percent, net.res_trafo.loading_percent] / 100
            np.copyto(loading[: len(reported)], reported, where=np.isfinite(reported))
            load_mw = sum(res.p_mw.clip(lower=0).sum() for res in (net.res_load, net.res_storage))
            return Solution(by, kw, loading, 1000 * float(load_mw))
    return None
