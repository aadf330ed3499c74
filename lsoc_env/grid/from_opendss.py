"""Reading an OpenDSS circuit through pandapower, with what its converter passes over."""

import contextlib
import json
from pathlib import Path
from typing import Any

from lsoc_env.base.errors import InputError, listing, require
from lsoc_env.grid.from_pandapower import from_pandapower
from lsoc_env.grid.model import Grid

_REFUSED = {"storage", "isource", "autotrans", "indmach012", "upfc", "vsconverter", "vccs", "fault"}


def from_opendss(path: Path) -> Grid:
    """Run the script at `path`, and convert the circuit that it leaves."""
    dss = require("opendssdirect", "grids")
    converter = require("pandapower.converter.opendss", "grids")
    dss.Basic.AllowEditor(False)  # a script's `show` commands would open one
    path = path.resolve()
    try:
        with contextlib.chdir(Path.cwd()):  # `compile` moves the working directory
            net = converter.from_opendss(str(path))
    except dss.DSSException as error:
        raise InputError(f"OpenDSS: {' '.join(str(error).split())}") from None
    warnings = net["opendss_import"]["warnings"]
    if fatal := [text for text in warnings if "skipped" in text and "is a shunt" not in text]:
        raise InputError(listing(fatal, 3))

    bus_index = dict(zip(net.bus.name.str.lower(), net.bus.index, strict=True))
    for name, index in bus_index.items():
        dss.Circuit.SetActiveBus(name)
        if dss.Bus.Coorddefined():
            point = {"coordinates": [dss.Bus.X(), dss.Bus.Y()], "type": "Point"}
            net.bus.at[index, "geo"] = json.dumps(point)
    disabled = _other_elements(dss, net, bus_index)
    notes = [f"disabled, and left out: {listing(disabled)}"] if disabled else []
    return from_pandapower(net, [*notes, *([listing(warnings, 3)] if warnings else [])])


def _other_elements(dss: Any, net: Any, bus_index: dict[str, int]) -> list[str]:
    """Add generators, further sources and open terminals to `net`. Returns what is disabled."""
    pp, disabled = require("pandapower", "grids"), []
    for element in dss.Circuit.AllElementNames():
        kind, name = element.lower().split(".", 1)
        dss.Circuit.SetActiveElement(element)
        if not dss.CktElement.Enabled():
            disabled.append(element)
        elif kind in _REFUSED:
            raise InputError(f"cannot model {element}; disable it, or give it as a load or a line")
        elif kind in ("generator", "pvsystem", "vsource") and element.lower() != "vsource.source":
            bus = bus_index[dss.CktElement.BusNames()[0].split(".")[0].lower()]
            if kind == "vsource":
                pp.create_ext_grid(net, bus, vm_pu=float(dss.Properties.Value("pu")), name=name)
            else:
                pv: dict[str, Any] = {}
                if kind == "pvsystem":
                    pv = {"type": "PV", "sn_mva": float(dss.Properties.Value("Pmpp")) / 1000}
                pp.create_sgen(net, bus, -dss.CktElement.TotalPowers()[0] / 1000, name=name, **pv)
        elif kind in ("line", "transformer") and any(dss.CktElement.IsOpen(t, 0) for t in (1, 2)):
            table = net.line if kind == "line" else net.trafo
            table.loc[table.name.str.lower() == name, "in_service"] = False
    return disabled
