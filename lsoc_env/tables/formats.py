"""Options that settle what a file leaves open. Each is also a flag at the command line."""

import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from lsoc_env.base.settings import Settings


def _split(names: Any) -> Any:
    if not isinstance(names, str):
        return names
    return [name.strip() for name in names.split(",") if name.strip()]


def _unit(text: str) -> str:
    if not re.fullmatch(r"([1-9]\d*(\.\d+)?|0\.\d*[1-9])? ?[kMG]?Wh?", text):
        raise ValueError("must be W, kW, MW, GW, Wh, kWh, MWh or GWh, with any factor, as in 10MW")
    return text


def _option(description: str) -> Any:
    """It is None unless given, and its description is the flag's help."""
    return Field(default=None, description=description)


class FileFormat(Settings):
    """The first three apply to any table, the others to histories."""

    encoding: str | None = _option("code page of text files, such as cp1250")
    decimal: Literal["point", "comma"] | None = _option("the decimal mark")
    sheet: str | None = _option("the sheet to read in a workbook")
    unit: Annotated[str, AfterValidator(_unit)] | None = _option(
        "W to GW, or Wh to GWh per interval, with any factor, as in 10MW"
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = _option("order within dates")
    stamp: Literal["start", "end"] | None = _option("which end of its interval a time stamp marks")
    timezone: str | None = _option("the local clock, such as America/New_York")
    columns: Annotated[tuple[str, ...] | None, BeforeValidator(_split)] = _option(
        "the columns or series that are load, as A,B"
    )
    series_column: str | None = _option("in the long form, the column of names")
    value_column: str | None = _option("the column of readings")
