"""Reading the columns of pandapower's tables."""

from typing import Any

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError


def in_service(table: Any) -> Any:
    return table[table.in_service.astype(bool)]


def positions(net: Any, buses: Any) -> Array:
    """In the bus table."""
    found = net.bus.index.get_indexer(buses)
    if (found < 0).any():
        raise InputError(
            f"an element stands at bus {np.asarray(buses)[found < 0][0]}, which does not exist"
        )
    return np.asarray(found)


def column(table: Any, name: str, default: Any) -> Array:
    """In the type of `default`, which stands in for an empty cell or an absent column."""
    if name not in table:
        return np.full(len(table), default)
    cells = zip(table[name], table[name].isna(), strict=True)
    return np.array([default if absent else type(default)(v) for v, absent in cells], type(default))


def names_of(table: Any, kind: str, unique: bool = False) -> Array:
    """The source's names; the kind and index stand in for an absent one.

    With `unique`, a name that rows share gets each one's index.
    """
    given = zip(column(table, "name", "").tolist(), table.index, strict=True)
    names = np.array([name.strip() or f"{kind} {at}" for name, at in given], str)
    found, counts = np.unique(names, return_counts=True)
    shared = set(found[counts > 1].tolist()) if unique else set()
    rows = zip(names.tolist(), table.index, strict=True)
    return np.array([f"{name} ({at})" if name in shared else name for name, at in rows], str)
