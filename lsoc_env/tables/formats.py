"""Options that settle what a file leaves open. Each is also a flag at the command line."""

import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from lsoc_env.base.settings import Settings


def _split(names: Any) -> Any:
    return (
        [name.strip() for name in names.split(",") if name.strip()]
        if isinstance(names, str)
        else names
    )


def _unit(text: str) -> str:
    if not re.fullmatch(r"([1-9]\d*(\.\d+)?|0\.\d*[1-9])? ?[kMG]?Wh?", text):
        raise ValueError("must be W, kW, MW, GW, Wh, kWh, MWh or GWh, with any factor, as in 10MW")
    return text


class FileFormat(Settings):
    """The first three apply to any table, the others to histories."""

    encoding: str | None = Field(
        default=None, description="code page of text files, such as cp1250"
    )
    decimal: Literal["point", "comma"] | None = Field(default=None, description="the decimal mark")
    sheet: str | None = Field(default=None, description="the sheet to read in a workbook")
    unit: Annotated[str, AfterValidator(_unit)] | None = Field(
        default=None, description="W to GW, or Wh to GWh per interval, with any factor, as in 10MW"
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        default=None, description="order within dates"
    )
    stamp: Literal["start", "end"] | None = Field(
        default=None, description="which end of its interval a time stamp marks"
    )
    timezone: str | None = Field(
        default=None, description="the local clock, such as America/New_York"
    )
    columns: Annotated[tuple[str, ...] | None, BeforeValidator(_split)] = Field(
        default=None, description="the columns or series that are load, as A,B"
    )
    series_column: str | None = Field(
        default=None, description="in the long form, the column of names"
    )
    value_column: str | None = Field(default=None, description="the column of readings")
