"""Opening pandapower's networks: its JSON, its workbooks, and those that it ships."""

import inspect
import json
import warnings
from pathlib import Path
from typing import Any

from lsoc_env.base.errors import InputError, listing, refused_as, require
from lsoc_env.grid.other_formats import MATPOWER
from lsoc_env.tables.cells import decode

# What other programs' JSON has at its top.
_OTHERS = {"features": "GeoJSON", "baseMVA": MATPOWER}


def parse_json(path: Path) -> tuple[str, Any]:
    """The file's text, and what it holds as plain data."""
    text = decode(path.read_bytes(), path, None, [])
    with refused_as("is not valid JSON", ValueError):
        return text, json.loads(text)


def read_json(text: str, top: Any) -> Any:
    keys = list(top) if isinstance(top, dict) else []
    is_network = "bus" in keys or ("_class" in keys and top["_class"] == "pandapowerNet")
    if not is_network or "baseMVA" in keys:
        kind = next((f"; it looks like {name}" for key, name in _OTHERS.items() if key in keys), "")
        found = f"its keys are {listing(keys)}" if keys else "it has no keys"
        raise InputError(f"is JSON, but is not a pandapower network: {found}{kind}")
    return _opened(require("pandapower", "grids").from_json_string, text)


def read_workbook(path: Path) -> Any:
    import pandas as pd

    with refused_as("is not a readable .xlsx workbook"), pd.ExcelFile(path) as book:
        sheets = book.sheet_names
    if "bus" not in sheets:
        raise InputError(
            f"is not a pandapower workbook: it has no sheet 'bus', but {listing(sheets)}. "
            "For our own tables, give their folder"
        )
    return _opened(require("pandapower", "grids").from_excel, str(path))


def _opened(reader: Any, source: str) -> Any:
    with refused_as("is not a pandapower network"), warnings.catch_warnings(action="ignore"):
        net = reader(source, convert=True)
        if not len(net.bus):
            raise ValueError("it has no buses")
        if not net.bus.index.is_unique:
            raise ValueError("its buses' indices repeat; is the header in the first row?")
    return net


def shipped_networks() -> dict[str, Any]:
    """The functions of `pandapower.networks` that need no argument, with or without `create_`."""
    found: dict[str, Any] = {}
    for name, make in vars(require("pandapower.networks", "grids")).items():
        if not inspect.isfunction(make) or not make.__module__.startswith("pandapower.networks"):
            continue
        parameters = inspect.signature(make).parameters.values()
        if all(p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in parameters):
            short = name.lower().removeprefix("create_")
            found |= dict.fromkeys([short.replace("_network_", "_"), short, name.lower()], make)
    return found
