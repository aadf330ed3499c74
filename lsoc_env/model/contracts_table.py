"""Reading a table of contracts."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lsoc_env.base.errors import InputError
from lsoc_env.model.contracts import Contract
from lsoc_env.tables.formats import FileFormat
from lsoc_env.tables.table import Table


def read_contracts(
    path: Path, loads: Sequence[str], default: Contract, form: FileFormat
) -> dict[int, Contract]:
    """Contracts by load index. An empty cell or an absent column takes the default's term."""
    table = Table(path, ["load"], list(Contract.model_fields), form)
    if not len(table):
        raise InputError(f"{path}: has no contract below its header")
    rows = zip(
        table.indices("load", "load", loads).tolist(),
        table.lists("levels"),
        table.numbers("notice_hours", default.notice_hours).tolist(),
        table.lists("dwell_hours"),
        table.numbers("compliance", default.compliance).tolist(),
        strict=True,
    )
    contracts: dict[int, Contract] = {}
    is_bare = ["%" not in text for text in table.texts("levels", required=False)]
    for row, (load, levels, notice, dwell, compliance) in enumerate(rows):
        if load in contracts:
            raise table.error(row, f"the load {loads[load]!r} has a contract already")
        in_percent = is_bare[row] and max(levels, default=0) >= 5  # no share is, nor a slip near 1
        terms: dict[str, Any] = {
            "levels": [level / 100 for level in levels] if in_percent else levels or default.levels,
            "notice_hours": notice,
            "dwell_hours": dwell[0] if len(dwell) == 1 else dwell or default.dwell_hours,
            "compliance": compliance,
        }
        try:
            contracts[load] = Contract.parse(terms, loads[load])
        except InputError as error:
            raise table.error(row, error) from None
    return contracts
