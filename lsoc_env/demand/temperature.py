"""Reading a series of air temperatures."""

import re
from pathlib import Path
from typing import Literal

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, listing
from lsoc_env.demand.readings.reader import read_series
from lsoc_env.tables.formats import FileFormat

_UNIT = re.compile(r"(?<![a-z])(?:deg(?:rees?)?\W?)?(c|f|celsius|fahrenheit)(?![a-z])")
PLAUSIBLE_C = -60, 60


def read_temperatures(
    path: Path, unit: Literal["C", "F"] | None, form: FileFormat, times: Array
) -> tuple[Array, list[str]]:
    """°C in the hours that begin at these local `times`, and notes on the reading.

    The file is laid out like a load history.
    """
    shared = form.model_dump(include={"encoding", "decimal", "date_order", "timezone"})
    series = read_series(path, FileFormat(**shared), wanted="temp|°")
    names = series.names.tolist()
    if len(names) != 1:
        raise InputError(
            f"{path}: needs one column of temperatures, with 'temp' in its header if there are "
            f"others, but has {listing(names)}"
        )
    stated = {found[0].upper() for found in _UNIT.findall(names[0].lower().replace("º", " "))}
    if unit is None and len(stated) != 1:
        raise InputError(
            f"{path}: the header {names[0]!r} names neither °C nor °F; give --temperature-unit"
        )
    unit = unit or stated.pop()
    order = np.argsort(series.time, kind="stable")
    rows = order[np.searchsorted(series.time[order], times).clip(max=len(order) - 1)]
    # Within the series, an hour can be missing only where the clocks skipped it.
    if (outside := (times < series.time.min()) | (times > series.time.max())).any():
        raise InputError(
            f"{path}: runs from {series.time[0]} to {series.time[-1]}, but the task needs "
            f"{times[outside][0]}; demand.start chooses other hours"
        )
    values = series.kw[rows, 0]
    celsius = values if unit == "C" else (values - 32) / 1.8
    if (odd := (celsius < PLAUSIBLE_C[0]) | (celsius > PLAUSIBLE_C[1])).any():
        raise InputError(
            f"{path}: {values[odd][0]:g} °{unit} at {times[odd][0]} is no air temperature; "
            "check the value, or --temperature-unit"
        )
    return celsius, list(series.notes)
