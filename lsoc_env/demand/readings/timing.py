"""Which columns of a table tell the time, and what they say of each row."""

import re
from dataclasses import dataclass, replace

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.demand.readings.layout import Layout, bare
from lsoc_env.demand.readings.units import unit_in
from lsoc_env.tables.cells import text_of
from lsoc_env.tables.stamps import ZONES, is_clock, is_date
from lsoc_env.tables.table import plain

_HOUR_HEADER = re.compile(
    r"(opr|delivery|market|trade)?(hour|hr|he|hb)(end(ing)?|beginning|ofday)?|time"
)
# These tell the time only beside a date that has none.
_PART_HEADERS = (
    re.compile(r"hh?|hours|hrs|hh?mm|hrmn|stunde|uur|heure|hora"),
    re.compile(r"minute?|min|mi|mn|mm"),
)
_PERIOD_HEADER = re.compile(
    r"(settlement|trading|trade|dispatch)?(period|interval|halfhour)(id|no|number)?|sp|tp"
)
_ENDING = re.compile(
    r"(?<![a-z])(end|ending|he|to|until|bis)(?![a-z])|(hour|interval|period)end", re.IGNORECASE
)
_UTC = re.compile(r"(?<![a-z])(utc|gmt)(?![a-z]| ?[-+] ?0?[1-9])|(?-i:[a-z]UTC)", re.IGNORECASE)
_DURATION = {"seconds": 1, "durations": 1, "durationsec": 1, "minutes": 60, "durationmin": 60}
# On an hour that comes twice.
_REPEAT_MARK = re.compile(r"(?<=\d) ?(dst|\*|x|[ab])$", re.IGNORECASE)
_HOUR_AND_MINUTE = re.compile(r"(?<![\d:+])(\d\d?):(\d\d)")
PERIODS_IN_A_DAY = (24, 48, 96, 144, 288)


@dataclass
class Timing:
    """Lists and arrays have an entry for each stamp."""

    stamps: list[str]
    at_end: bool = False  # whether the table says that its stamps end their intervals
    in_utc: bool = False  # whether it says so of stamps that have no offset
    utc: list[str] | None = None  # the same instants, from a further column
    period: Array | None = None  # numbered from 1 within the day of the stamp
    seconds: Array | None = None  # the length of each interval, where stated; else 0
    headers: str = ""  # of the stamps' columns


def find_timing(table: Layout) -> tuple[Timing, set[int]]:
    """Also the columns that tell of time."""
    header, first = table.header, [_unmarked(text_of(cells[0])) for cells in table.columns]
    dates = [
        at
        for at, cells in enumerate(table.columns)
        if at == table.date or all(is_date(text_of(c)) for c in cells[:5])
    ]
    clocks = [at for at, text in enumerate(first) if is_clock(text)]
    hours, periods, short_hours, minutes = (
        [
            at
            for at, name in enumerate(header)
            if words.fullmatch(bare(name)) and first[at].isdigit() and not unit_in(name)
        ]
        for words in (_HOUR_HEADER, _PERIOD_HEADER, *_PART_HEADERS)
    )
    periods = [at for at in periods if len(set(table.columns[at])) > 1]
    zones = [at for at, text in enumerate(first) if text.lower() in ZONES and len(text) > 1]

    is_utc, is_end = ([bool(words.search(name)) for name in header] for words in (_UTC, _ENDING))

    def best(columns: list[int]) -> list[int]:
        """Local before UTC, and beginnings before ends."""
        return sorted(columns, key=lambda at: (is_utc[at], is_end[at]))

    def has_time(at: int) -> bool:
        texts = map(text_of, table.columns[at][:500])
        return any(":" in text and not text.endswith(" 00:00:00") for text in texts)

    parts = best(dates)[:1]
    if not has_time(parts[0]):
        parts += (best(clocks) or hours or periods or short_hours)[:1]
    if len(parts) == 1:
        parts = best(list(filter(has_time, dates)))[:1] or parts
    timing = Timing(list(map(_unmarked, table.texts(parts[0]))))
    minutes = minutes[:1] if parts[-1] in [*hours, *short_hours] else []
    if len(parts) > 1:
        timing = _with_time(table, timing.stamps, parts[1], periods, minutes)
    timing.headers = " ".join(header[at] for at in parts)
    ends = is_end[parts[-1]]
    timing.at_end = timing.period is None and (timing.at_end or ends)
    timing.in_utc = any(is_utc[at] for at in parts)
    beside = [at for at in dates if at not in parts and ":" in first[at]]
    twins = [at for at in beside if is_utc[at] and is_end[at] == ends]
    if twins and not timing.in_utc and timing.period is None:
        timing.utc = table.texts(twins[0])
    if zones:
        timing.stamps = [
            f"{a} {b}" for a, b in zip(timing.stamps, table.columns[zones[0]], strict=True)
        ]
    closing = [at for at in [*beside, *clocks] if is_end[at] and is_utc[at] == timing.in_utc]
    lengths = [
        at for at, name in enumerate(header) if plain(name) in _DURATION and first[at].isdigit()
    ]
    if lengths:
        given = [int(text) if text.isdigit() else 0 for text in table.texts(lengths[0])]
        timing.seconds = _DURATION[plain(header[lengths[0]])] * np.array(given)
    elif closing and not ends:
        lasts = map(_seconds_between, timing.stamps, table.texts(closing[0]))
        timing.seconds = np.array(list(lasts))
    return timing, {*parts, *minutes, *dates, *clocks, *hours, *periods, *zones, *lengths}


def _unmarked(text: str) -> str:
    """Also without the .0 that a whole number gets in a column of floats."""
    return _REPEAT_MARK.sub("", text.removesuffix(".0"))


def _with_time(
    table: Layout, days: list[str], column: int, periods: list[int], minutes: list[int]
) -> Timing:
    days = [day.removesuffix(" 00:00:00") for day in days]
    times = list(map(_unmarked, table.texts(column)))
    if minutes and set(past := list(map(_unmarked, table.texts(minutes[0])))) - {"0", "00", "60"}:
        times = [f"{hour}:{minute:0>2}" for hour, minute in zip(times, past, strict=True)]
    if all(text.isdigit() for text in times):
        numbers = np.array(times, int)
        is_ending = numbers.max() >= 24 or column in periods or _ENDING.search(table.header[column])
        if numbers.min() >= 1 and numbers.max() <= 300 and is_ending:
            within = [at for at in periods if at != column]
            if within and all(text.isdigit() for text in table.texts(within[0])):  # of the hour
                part = np.array(table.texts(within[0]), int)
                numbers = (numbers - 1) * part.max() + part if part.max() <= 12 else part
            elif column in periods and numbers.max() < 23:
                raise table.error(
                    0,
                    f"{table.header[column]} only reaches {numbers.max()}, so the length of a "
                    "period is unknown; give a whole day",
                )
            return Timing(days, period=numbers)
        if column in periods:
            return Timing(days, period=numbers + 1)
    return Timing([f"{day} {time}" for day, time in zip(days, times, strict=True)])


def _seconds_between(start: str, end: str) -> int:
    """By the clock alone. An interval may end a minute early, as in 00:00 to 00:14."""
    one, other = _HOUR_AND_MINUTE.search(start), _HOUR_AND_MINUTE.search(end)
    if not one or not other:
        return 0
    minutes = (60 * (int(other[1]) - int(one[1])) + int(other[2]) - int(one[2])) % 720
    return 60 * (minutes + (minutes % 5 == 4))


def by_time_of_day(timing: Timing, names: list[str]) -> Timing | None:
    """For a row of readings for each day, a stamp for each cell; None for any other table."""
    if len(names) < 24:
        return None
    days = [day.removesuffix(" 00:00:00") for day in timing.stamps]
    if all(map(is_clock, names)):
        stamps = [f"{day} {time}" for day in days for time in names]
        return replace(timing, stamps=stamps, seconds=None)
    numbers = [re.sub(r"(?i)^(he?|hour|hr|period|sp) ?_?", "", name) for name in names]
    are_periods = len(names) in PERIODS_IN_A_DAY and all(map(str.isdigit, numbers))
    if are_periods and not any(":" in day for day in days):
        counted = np.array(numbers, int)
        if counted.min() <= 1 and (np.diff(np.sort(counted)) == 1).all():
            period = np.tile(counted - counted.min() + 1, len(days))
            return Timing([day for day in days for _ in names], in_utc=timing.in_utc, period=period)
    return None
