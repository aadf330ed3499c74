"""Time stamps as people write them."""

import re
from collections.abc import Callable, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
from dateutil.parser import parserinfo

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError
from lsoc_env.base.progress import counted

# Hours from UTC. CST is the American one.
ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2}
ZONES |= {"eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6}
ZONES |= {"pst": -8, "pdt": -7, "aest": 10, "aedt": 11}

_DATE = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    r"(?:(?P<a>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?:[-/.]|\.? )(?P<b>\d{1,2}|[a-z]{3,9})"
    r"(?:st|nd|rd|th)?(?:[-/.]|[.,]? )(?P<c>\d{4}|\d{1,2})|(?P<packed>(?:19|20)\d{6}))"
)
_TIME = (
    r"(?P<hour>\d{1,2})(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d)(?:[.,]\d+)?)?)?"
    r" ?(?P<half>[ap]\.?m\.?)?"
)
_ZONE = rf"(?:utc|gmt)?(?P<offset>[-+]\d\d?(?::?\d\d)?)(?: utc)?|\(?(?P<zone>{'|'.join(ZONES)})\)?"
_STAMP = re.compile(rf"{_DATE}(?:(?:t|,? |_|(?<=\d{{8}}):){_TIME} ?(?:{_ZONE})?)?")
_CLOCK = re.compile(r"\d{1,2}(?::\d\d){1,2} ?(?:[ap]\.?m\.?)?|\d{1,2} ?[ap]\.?m\.?")
_INTERVAL = re.compile(r" (?:-|to|bis) | ?[–—] ?|(?<=:\d\d)z?/")
_TIGHT_INTERVAL = re.compile(r"(?<=:\d\d)-(\d\d?:\d\d(?::\d\d)?)")
_PARTS = "a", "b", "c", "packed"  # of a date
_MONTHS = parserinfo()


class Stamps(NamedTuple):
    seconds: Array  # on the local clock, since 1970
    offset: Array | None  # seconds from UTC
    intervals: bool  # whether they were intervals, of which these are the beginnings
    reach_24: bool  # whether any read 24:00, as only the end of an interval does


def _tidy(text: str) -> str:
    return " ".join(text.lower().split())


def _start(text: str) -> str:
    return _INTERVAL.split(_tidy(text))[0]


def is_date(text: str) -> bool:
    """Whether this is a date, with or without a time, or an interval that starts with one."""
    found = _STAMP.fullmatch(_TIGHT_INTERVAL.sub("", _start(text)))
    return bool(found and any(_day(found.group(*_PARTS), order) for order in ("dmy", "mdy")))


def is_clock(text: str) -> bool:
    return bool(_CLOCK.fullmatch(_TIGHT_INTERVAL.sub("", _start(text))))


def full_year(year: str) -> int:
    """Two digits stand for one from 1970 to 2069."""
    return int(year) if len(year) == 4 else (int(year) + 30) % 100 + 1970


def _day(written: tuple[str, ...], order: str) -> date | None:
    """The date, if it exists when read in this order. A long year or a named month overrules."""
    *parts, packed = written
    if packed:
        parts, order = [packed[:4], packed[4:6], packed[6:]], "ymd"
    if parts[0].isalpha():
        order = "mdy"
    elif len(parts[0]) == 4:
        order = "ymd"
    elif parts[1].isalpha():
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        return date(full_year(year), _MONTHS.month(month) or int(month), int(day))
    except ValueError:
        return None


def parse_stamps(
    texts: Sequence[str], date_order: str | None, error: Callable[[int, str], InputError]
) -> Stamps:
    """Read a column. `error(row, cause)` makes the error that names a row."""
    written = np.array(texts, object)
    distinct, first, inverse = np.unique(written, return_index=True, return_inverse=True)
    starts = [_start(text) for text in counted(distinct, "rows' stamps", len(distinct))]
    intervals = any(
        a != text and a != _tidy(text) for a, text in zip(starts, distinct, strict=True)
    )
    # In "00:00-01:00" the tail is an offset from UTC, unless it moves on from row to row.
    if len({tail[1] for text in starts if (tail := _TIGHT_INTERVAL.search(text))}) > 2:
        starts, intervals = [_TIGHT_INTERVAL.sub("", text) for text in starts], True

    def fault(at: int, cause: str) -> InputError:
        return error(int(first[at]), f"{distinct[at]!r} {cause}")

    dates: dict[tuple[str, ...], int] = {}  # numbered, so that each is worked out once
    day, clock, offsets = [], [], []
    for at, text in enumerate(counted(starts, "times of day", len(starts))):
        if not (found := _STAMP.fullmatch(text)):
            raise fault(at, "is not a date and time")
        hour, minute, second = (int(part or 0) for part in found.group("hour", "minute", "second"))
        if found["half"]:
            hour = hour % 12 + 12 * found["half"].startswith("p")
        clock.append(3600 * hour + 60 * minute + second)
        if clock[-1] > 86400 or minute > 59 or second > 60:
            raise fault(at, "is not a time of day")
        day.append(dates.setdefault(found.group(*_PARTS), len(dates)))
        offsets.append(_offset(found))
    offset = np.array(offsets)
    if np.isnan(offset).any() and not np.isnan(offset).all():
        raise fault(int(np.isnan(offset).argmax()), "has no time zone, though other rows do")
    days = _days(list(dates), offset, date_order, lambda at, cause: fault(day.index(at), cause))
    seconds = 86400 * days[day] + np.array(clock)
    known = None if np.isnan(offset[0]) else offset.astype(int)[inverse]
    return Stamps(seconds[inverse], known, intervals, 86400 in clock)


def _offset(found: re.Match[str]) -> float:
    if found["zone"]:
        return 3600 * ZONES[found["zone"]]
    if not (text := found["offset"]):
        return np.nan
    digits = text[1:].replace(":", "")
    hours, minutes = (digits, "0") if len(digits) <= 2 else (digits[:-2], digits[-2:])
    return (3600 * int(hours) + 60 * int(minutes)) * (-1 if text[0] == "-" else 1)


def _days(
    dates: list[tuple[str, ...]],
    offset: Array,
    given: str | None,
    fault: Callable[[int, str], InputError],
) -> Array:
    """Days since 1970, in the one order of day and month that makes sense of the column."""
    orders = [given] if given else ["dmy", "mdy"]
    readings = [np.array([_day(d, order) for d in dates], "datetime64[D]") for order in orders]
    possible = [days.astype(np.int64) for days in readings if not np.isnat(days).any()]
    if not possible:
        undated = min(map(np.isnat, readings), key=np.sum)
        raise fault(int(undated.argmax()), "is not a date like the others (see --date-order)")
    if len(possible) == 1 or (possible[0] == possible[1]).all():
        return np.asarray(possible[0])
    # Readings come day after day, and clocks change on Sundays in spring and autumn.
    unbroken = [days for days in possible if (np.diff(np.unique(days)) == 1).all()]
    if len(unbroken) == 2 and len(np.unique(offset)) > 1:
        unbroken = [days for days in unbroken if clocks_may_change(86400 * days[:1]).all()]
    if len(unbroken) == 1:
        return np.asarray(unbroken[0])
    raise fault(
        int((possible[0] != possible[1]).argmax()),
        "may have the day or the month first; give --date-order dmy or --date-order mdy",
    )


def clocks_may_change(seconds: Array) -> Array:
    """Whether these local times lie in the small hours of a Sunday in spring or autumn."""
    month = seconds.astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1
    sunday = (seconds // 86400 + 3) % 7 == 6
    return np.asarray(sunday & (seconds % 86400 <= 4 * 3600) & np.isin(month, [3, 4, 9, 10, 11]))
