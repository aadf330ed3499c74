"""Finding the air's temperature in a weather file: its column, its unit and its clock."""

import re
import shlex
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError, listing, unknown
from lsoc_env.demand.readings.clocks import find_zone, offset_name
from lsoc_env.demand.readings.columns import Readings
from lsoc_env.demand.readings.layout import Layout, find_layout
from lsoc_env.demand.readings.roles import find_keys, find_name
from lsoc_env.demand.readings.timing import find_timing
from lsoc_env.demand.readings.values import codes_note, holds_numbers, like_codes, read_values
from lsoc_env.tables.cells import sheet_of
from lsoc_env.tables.formats import FileFormat
from lsoc_env.tables.numbers import FACTOR, decimal_mark, is_unit_row
from lsoc_env.tables.stamps import ZONES
from lsoc_env.tables.table import plain

COLDEST_C, HOTTEST_C = -60, 60
STANDARD = "standard"  # the clock of a file that keeps local standard time all year
SYMBOLS = {"C": "°C", "F": "°F", "K": "K"}

# Formats that pack their values, by what stands near their top.
_PACKED = {
    rb"\A\W*LOCATION\W.*DATA PERIODS": "an EnergyPlus weather (EPW) file",
    rb"STN\W+YYYYMMDD\W+HH?\b": "a KNMI file, with tenths of a degree and the hours of UT in HH",
    rb"\bTMP\b.*[-+]\d{4},\w\b": "NOAA's ISD, whose field TMP packs tenths of a degree and a flag",
    rb"\A\d{4}\w{6}\d{17}\w[-+]\d{5}": "NOAA's ISD, in fields of fixed width",
    rb"\A\d{4}( \d\d){3}( +-?\d+){8}": "NOAA's ISD-Lite, with tenths of a degree",
    rb"\A(CDF[\x01\x02]|\x89HDF|GRIB)": "a NetCDF or GRIB file",
}
_UNIT = re.compile(
    r"(?:(?<![a-z])|(?<=tmp)|(?<=temp)|(?<=temperature))"
    r"(?:deg(?:rees?)?[\W_]?)?(c|f|k|celsius|fahrenheit|kelvin)(?![a-z])"
)
_UNIT_IN_PROSE = re.compile(r"\(.*?\)|°.|deg.*|celsius|fahrenheit|kelvin|^\w$", re.IGNORECASE)
# A header names the air only if it has no other words than these. So it need not be known what
# else has a temperature.
_AIR = re.compile(
    r"(hourly|mean|avg|average|out(door|side)?|ambient|air|luft|drybulb)*"
    r"(temp([eé]rat[uo]+r[ae]?)?|tmp|t|ta|tas|oat|tttu|air|drybulb)"
    r"(mean|avg|average|out(door|side)?|air|(at)?2m|set1)*"
)
_NOT_AIR = re.compile(
    r"dew|dwp|\bt_?d\b|d2m|apparent|feel|chill|index|humid|wet.?b|soil|ground|skin|water|\bsea\b|"
    r"indoor|taupunkt|gefühlt|ros[ée]e|ressenti|roc[ií]o|sensaci|dauw|gevoel",
    re.IGNORECASE,
)
_STATION = re.compile(r"(stations?|stn|site|location|city)(id|name|no|code)?|name|origin")
_ZONE = (
    r"(?<![a-z])(?:(?:utc|gmt) ?[-+] ?\d\d?(?::?\d\d)?|(?-i:[A-Z][a-z]+(?:/[A-Z][\w+-]+)+)|lst|ut|"
    rf"standard(?= time)|{'|'.join(zone for zone in ZONES if zone not in ('z', 'wet', 'west'))})"
    r"(?![a-z])"
)


class WeatherFile(NamedTuple):
    readings: Readings  # in °C, with a series for each station
    column: str
    unit: str
    clock: str | None  # a zone's name or STANDARD, where a header or the preamble tells
    notes: list[str]


def read_weather(
    content: bytes, path: Path, column: str | None, unit: str | None, form: FileFormat
) -> WeatherFile:
    """`column` is a header, a station, or both with a comma between."""
    for signature, name in _PACKED.items():
        if re.search(signature, content[:20_000].replace(b"\0", b""), re.DOTALL | re.IGNORECASE):
            raise InputError(
                f"{path}: is {name}. Write it as two columns, such as `time,temperature (°C)` over "
                "`2024-07-14T15:00-04:00,35.0`; docs/your-data.md has a recipe"
            )
    table = find_layout(sheet_of(content, path, form))
    timing, timed = find_timing(table)
    stations, station = _stations(table, timed)
    asked = [] if column is None else [column]
    if column and find_name(column, table.header) is None and len(stations) > 1:
        asked = [column] if find_name(column, stations) is not None else column.rsplit(",", 1)
        if (chosen := find_name(asked[-1], stations)) is not None:
            station, asked = np.where(station == chosen, station, -1), asked[:-1]
    at = _air_column(table, timed, ",".join(asked))
    mark = decimal_mark(table.sheet, zip(table.rows, table.columns[at], strict=True), form.decimal)
    values = np.where(station >= 0, read_values(table, at, mark), np.nan)
    if np.isnan(values).all():
        raise InputError(f"{path}: {table.header[at]!r} holds no reading")
    unit = _unit(table, at, values, unit)
    celsius = {"C": values, "F": (values - 32) / 1.8, "K": values - 273.15}[unit]
    if (codes := like_codes(values) & is_implausible(celsius)).any():
        table.sheet.notes.append(codes_note(path, values[codes]))
    lines = np.array(table.sheet.lines)[table.rows]
    origin, stamp = np.column_stack([0 * lines, lines]), np.arange(len(lines))
    readings = Readings(
        stations, [None] * len(stations), timing, [path], origin, stamp, station, celsius
    ).only(~np.isnan(values) & ~codes)
    clock = _clock(table, timing.headers)
    return WeatherFile(readings, table.header[at], unit, clock, table.sheet.notes)


def is_implausible(celsius: Array) -> Array:
    return np.asarray((celsius < COLDEST_C) | (celsius > HOTTEST_C))


def _stations(table: Layout, timed: set[int]) -> tuple[list[str], Array]:
    """Their names, and each row's among them."""
    others = [at for at in range(len(table.header)) if at not in timed]
    keys = [at for at in others if _STATION.fullmatch(plain(table.header[at]))] or find_keys(
        table, timed, [at for at in others if not holds_numbers(table.columns[at])]
    )
    return table.coded(keys[0]) if keys else ([""], np.zeros(len(table.rows), int))


def _air_column(table: Layout, timed: set[int], asked: str) -> int:
    header, path = table.header, table.sheet.path
    if asked:
        if (found := find_name(asked, header)) is None:
            found = find_name(asked, list(map(_without_unit, header)))
        if found is None:
            raise InputError(f"{path}: --temperature-column: {unknown('column', asked, header)}")
        return found
    filled = [at for at, cells in enumerate(table.columns) if set(cells) != {""}]
    numeric = [at for at in filled if at not in timed and holds_numbers(table.columns[at])]
    air = [at for at in numeric if _AIR.fullmatch(plain(_without_unit(header[at])))]
    if air and len({_unit_in(header[at]) for at in air}) == len(air):  # one, or one in each unit
        return max(air, key=lambda at: bool(_unit_in(header[at])))
    likely = [at for at in numeric if "temp" in header[at].lower() or _unit_in(header[at])]
    likely = air or likely or numeric
    possible = [at for at in likely if not _NOT_AIR.search(header[at])]
    if len(possible) == 1 and (len(likely) == 1 or "temp" in header[possible[0]].lower()):
        return possible[0]
    if not any(header):
        raise InputError(f"{path}: has no header; give it one, such as `time,temperature (°C)`")
    example = f" {shlex.quote(header[possible[0]])}, or another" if possible else ""
    raise InputError(
        f"{path}: needs one column of temperatures of the air, and has "
        f"{listing((header[at] for at in likely), 40) or 'no numbers'}; name it with "
        f"--temperature-column{example}"
    )


def _unit_in(text: str) -> str | None:
    plain_text = unicodedata.normalize("NFKC", text.replace("º", " ")).lower()
    stated = {found[0].upper() for found in _UNIT.findall(plain_text)}
    stated -= {"K"} if len(stated) > 1 else set()
    return stated.pop() if len(stated) == 1 else None


def _without_unit(header: str) -> str:
    text = _UNIT.sub("", unicodedata.normalize("NFKC", header.replace("º", " ")).lower())
    return re.sub(r"\bin\W*$", "", text)


def _unit(table: Layout, column: int, values: Array, given: str | None) -> str:
    """As given, or by the header or the preamble. Kelvin shows in the values themselves."""
    name, path = table.header[column], table.sheet.path
    about = _in_preamble(table, rf"^\W*{re.escape(name)}\b( units?)?") if name else []
    texts = [name, *(found for text in about for found in _UNIT_IN_PROSE.findall(text))]
    if not given and re.search(rf"{FACTOR}|\b(0[.,]1|1/10)\b", " ".join(texts), re.IGNORECASE):
        raise InputError(
            f"{path}: the unit of {name!r} has a factor; convert the values to whole degrees, and "
            "give --temperature-unit"
        )
    unit = given or next(filter(None, map(_unit_in, texts)), None)
    known = values[~like_codes(values) & ~np.isnan(values)]
    usual = np.median(known if len(known) else values[~np.isnan(values)])
    # Whole numbers of that size may as well be tenths of a degree.
    if unit != "K" and not is_implausible(usual - 273.15) and (known % 1).any():
        table.sheet.notes.append(f"{path}: values near {usual:.0f} were read as kelvin")
        return "K"
    if unit is None:
        raise InputError(
            f"{path}: the header {name!r} names neither °C, °F nor K, and its values are near "
            f"{usual:.0f}; give --temperature-unit"
        )
    return unit


def _in_preamble(table: Layout, key: str) -> Iterator[str]:
    """What may be a key's value: the rest of its cell, the cell after it, or the one below."""
    rows = [row for row in table.preamble if not is_unit_row(row)]
    for line, row in enumerate(rows):
        for at, cell in enumerate(row):
            if found := re.search(key, cell, re.IGNORECASE):
                yield cell[found.end() :].lstrip(" :=").removeprefix("->").strip()
                yield from row[at + 1 : at + 2]
                yield from (below[at] for below in rows[line + 1 : line + 2])


def _clock(table: Layout, headers: str) -> str | None:
    """By the headers of the time's columns, a column of one zone, or else by the preamble.

    There an offset counts before a zone, since files that give both keep the offset all year.
    """
    stated = re.findall(_ZONE, headers, re.IGNORECASE)
    for at, name in enumerate(table.header):
        if plain(name) in ("timezone", "tz") and len(zones := table.distinct(at)) == 1:
            stated += re.findall(_ZONE, _spelt_offset(zones.pop()), re.IGNORECASE)
    if "local" not in headers.lower():
        for key in (r"utc.?offset(.?seconds)?", r"(?<!local )time.?zone"):
            for text in map(_spelt_offset, _in_preamble(table, key)):
                stated += re.findall(_ZONE, text, re.IGNORECASE)
        prose = "\n".join(map(" ".join, table.preamble))
        stated += re.findall(rf"\b(?:time|date|hour).*?(?:\bin |\()({_ZONE})", prose, re.IGNORECASE)
    for name in stated:
        if name.lower() in ("lst", STANDARD):
            return STANDARD
        if find_zone(name):
            return str(name)
    return None


def _spelt_offset(text: str) -> str:
    """An offset in hours, in seconds or as -05:00, as a zone's name. Other text stays."""
    if re.fullmatch(r"[-+](\d\d?:|0\d)\d\d", text):
        return f"UTC{text}"
    if not re.fullmatch(r"[-+]?\d+(\.\d+)?", text):
        return text
    return offset_name(round(float(text) * (3600 if abs(float(text)) <= 14 else 1)))
