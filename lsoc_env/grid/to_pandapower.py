"""Writing a grid as a pandapower network."""

from typing import Any

import numpy as np

from lsoc_env.base.arrays import fields, taken
from lsoc_env.base.errors import require
from lsoc_env.grid.folder import is_transformer
from lsoc_env.grid.from_pandapower import FORMAT_VERSION
from lsoc_env.grid.model import BASE_KVA, DEVICE_KINDS, UNRATED_KVA, Branches, Buses, Grid
from lsoc_env.grid.topology import feeder_heads


def to_pandapower(grid: Grid) -> Any:
    """Further columns, and `net.lsoc`, hold what pandapower lacks. Ties are out of service."""
    pp = require("pandapower", "grids")
    buses, branches, loads = grid.buses, grid.branches, grid.loads_without(DEVICE_KINDS)
    net = pp.create_empty_network(sn_mva=BASE_KVA / 1000)
    places = None if np.isnan(buses.xy).any() else list(map(tuple, buses.xy.tolist()))
    pp.create_buses(net, len(buses.name), buses.kv, name=buses.name.tolist(), geodata=places)
    for bus, voltage in zip(grid.sources.bus, grid.sources.voltage_pu, strict=True):
        pp.create_ext_grid(net, int(bus), vm_pu=voltage)
    if grid.sources.r is not None and grid.sources.x is not None:
        ohm = buses.kv[grid.sources.bus] ** 2 / net.sn_mva
        net.ext_grid["r_ohm"], net.ext_grid["x_ohm"] = grid.sources.r * ohm, grid.sources.x * ohm

    kv, mva = buses.kv[branches.start], branches.rating_kva / 1000
    lines, wound = np.flatnonzero(~is_transformer(grid)), np.flatnonzero(is_transformer(grid))
    _add_lines(net, buses, taken(branches, lines), True)
    if len(wound):
        pp.create_transformers_from_parameters(
            net,
            branches.start[wound],
            branches.end[wound],
            sn_mva=mva[wound],
            vn_hv_kv=(kv * branches.tap)[wound],
            vn_lv_kv=buses.kv[branches.end[wound]],
            vkr_percent=(100 * branches.r * mva / net.sn_mva)[wound],
            vk_percent=(100 * np.hypot(branches.r, branches.x) * mva / net.sn_mva)[wound],
            pfe_kw=0.0,
            i0_percent=0.0,
            name=branches.name[wound].tolist(),
        )
    heads = feeder_heads(branches, grid.feeders)
    net.line["starts_feeder"] = [heads.get(branch, "") for branch in lines.tolist()]
    net.trafo["starts_feeder"] = [heads.get(branch, "") for branch in wound.tolist()]
    if grid.ties is not None:
        _add_lines(net, buses, grid.ties, False)

    pp.create_loads(net, loads.bus, loads.kw / 1000, loads.kvar / 1000, name=loads.name.tolist())
    net.load["curtailable"] = loads.curtailable
    given_kvar = 0 if loads.generation_kvar is None else loads.generation_kvar
    given = loads.generation_kw + 1j * given_kvar
    for load in np.flatnonzero(given):
        pp.create_sgen(net, int(loads.bus[load]), given[load].real / 1000, given[load].imag / 1000)
    if (devices := grid.devices) is not None:
        rows = zip(*fields(devices).values(), strict=True)
        for name, kind, bus, kw, kwh, charge, gives_kw in rows:
            common = {"name": str(name), "sn_mva": kw / 1000}
            if kind == "solar":
                pp.create_sgen(net, int(bus), gives_kw / 1000, type="PV", **common)
            else:
                pp.create_storage(
                    net, int(bus), -gives_kw / 1000, kwh / 1000, soc_percent=100 * charge, **common
                )
    marks = zip("ABC", grid.feeders.landmarks.tolist(), strict=True)
    named = {mark: str(grid.feeders.name[feeder]) for mark, feeder in marks if feeder >= 0}
    net["lsoc"] = {"format_version": FORMAT_VERSION, "landmarks": named}
    return net


def _add_lines(net: Any, buses: Buses, lines: Branches, in_service: bool) -> None:
    kv = buses.kv[lines.start]
    mva = np.where(lines.rating_kva == UNRATED_KVA, np.nan, lines.rating_kva / 1000)
    require("pandapower", "grids").create_lines_from_parameters(
        net,
        lines.start,
        lines.end,
        length_km=1.0,
        r_ohm_per_km=lines.r * kv**2 / net.sn_mva,
        x_ohm_per_km=lines.x * kv**2 / net.sn_mva,
        c_nf_per_km=0.0,
        max_i_ka=mva / (np.sqrt(3) * kv),
        name=lines.name.tolist(),
        in_service=in_service,
    )
