"""Green Button XML (NAESB's ESPI) as a long table of readings.

A usage point is a meter. Each of its MeterReadings is a channel, which a ReadingType describes.
"""

import calendar
import re
from collections.abc import Iterator
from datetime import UTC, date, datetime, timedelta, timezone
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from lsoc_env.base.errors import InputError, listing, refused_as
from lsoc_env.demand.readings.roles import NoLoadError
from lsoc_env.tables.cells import Sheet

Element = ElementTree.Element
# ESPI's codes. Of one meter's channels, those that come first in these are read.
_DIRECTIONS = ("1", "0", "4")  # delivered, unstated, net
_UNITS = {"72": "Wh", "38": "W"}
_ELECTRICITY = ("0", "1", "2")  # commodities: unstated, secondary and primary metered
_REGISTERS = ("1", "2", "3", "9")  # accumulation behaviours of a running total


class _Channel(NamedTuple):
    address: str
    kind: Element  # its ReadingType
    readings: list[tuple[int, float, float]]  # start, seconds, value

    @property
    def rank(self) -> tuple[int, bool, bool]:
        return (
            _DIRECTIONS.index(_text(self.kind, "flowDirection", "0")),
            _text(self.kind, "uom") != "72",
            _text(self.kind, "accumulationBehaviour") in _REGISTERS,
        )

    @property
    def seconds(self) -> float:
        return min(seconds for _, seconds, _ in self.readings)


def is_xml(content: bytes) -> bool:
    return bool(re.match(rb"[\xef\xbb\xbf\xfe\xff\s\0]*<\0?[?!a-zA-Z]", content))


def read_green_button(content: bytes, path: Path) -> Sheet:
    if re.search(rb"<!doctype html|<html", content[:1000], re.IGNORECASE):
        raise InputError(f"{path}: is a web page, not a table; did the download fail?")
    if b"<!ENTITY" in content.replace(b"\0", b""):
        raise InputError(f"{path}: declares XML entities, which Green Button files do not")
    damage = ElementTree.ParseError, ValueError, OverflowError, IndexError, OSError
    with refused_as(f"{path}: is damaged XML", *damage):
        root = ElementTree.fromstring(content)
        entries = root.findall(".//{*}entry") or [root]
        if not (blocks := _holding(entries, "IntervalReading")):
            raise InputError(
                f"{path}: is XML without IntervalReading; only Green Button XML is read"
            )
        return _sheet(path, entries, blocks, root.find(".//{*}LocalTimeParameters"))


def _text(element: Element, name: str, default: str = "") -> str:
    return (element.findtext(f".//{{*}}{name}") or default).strip()


def _holding(entries: list[Element], name: str) -> list[Element]:
    return [entry for entry in entries if entry.find(f".//{{*}}{name}") is not None]


def _links(entry: Element, *relations: str) -> list[str]:
    return [
        link.get("href", "") for link in entry.findall("{*}link") if link.get("rel") in relations
    ]


def _sheet(
    path: Path, entries: list[Element], blocks: list[Element], local: Element | None
) -> Sheet:
    sheet = Sheet(path, [["start", "seconds", "meter", "value", "unit"]], [1])
    channels, meters, left_out = dict[str, _Channel](), dict[str, list[_Channel]](), {}
    for block in blocks:
        address, kind = _reading_type(path, entries, block)
        channel = channels.setdefault(address, _Channel(address, kind, []))
        channel.readings.extend(_readings(path, block, kind))
    services = {
        link: _text(category, "kind", "0")
        for entry in entries
        for category in entry.iterfind(".//{*}ServiceCategory")
        for link in _links(entry, "self")
    }
    for address, channel in channels.items():
        meter = address.split("/MeterReading")[0]
        if cause := _why_not_load(channel, services.get(meter, "0")):
            left_out[address] = cause
        else:  # without a usage point, each channel is a meter
            is_known = meter in services or "UsagePoint" in meter
            meters.setdefault(meter if is_known else address, []).append(channel)
    for number, of_meter in enumerate(meters.values(), 1):
        chosen = _chosen(of_meter)
        left_out |= {
            c.address: "its meter's load again" for c in of_meter if c.address not in chosen
        }
        starts: set[int] = set()
        for count, channel in enumerate(chosen.values(), 1):
            # Those of one time, such as phases or tariffs, are series of their own.
            is_beside = not starts.isdisjoint(start for start, *_ in channel.readings)
            name = f"meter {number}" + f" channel {count}" * is_beside
            unit = _UNITS[_text(channel.kind, "uom")]
            starts.update(start for start, *_ in channel.readings)
            for start, seconds, value in channel.readings:
                sheet.rows.append([_local(start, local), seconds, name, value, unit])
                sheet.lines.append(len(sheet.rows) - 1)
    others = listing(f"{address} ({cause})" for address, cause in left_out.items())
    if not meters:
        raise NoLoadError(
            f"{path}: holds no hourly or finer readings of electricity delivered, only {others}"
        )
    if left_out:
        sheet.notes.append(f"{path}: not used: {others}")
    return sheet


def _readings(path: Path, entry: Element, kind: Element) -> Iterator[tuple[int, float, float]]:
    """A reading without a timePeriod follows the one before it, from its block's start on."""
    factor = 10.0 ** int(_text(kind, "powerOfTenMultiplier", "0"))
    for block in entry.findall(".//{*}IntervalReading/.."):
        readings, span = block.findall("{*}IntervalReading"), block.find("{*}interval")
        start, duration = (
            "" if span is None else _text(span, key) for key in ("start", "duration")
        )
        length = float(_text(kind, "intervalLength", "0")) or float(duration or 0) / len(readings)
        for reading in readings:
            start = _text(reading, "start", start)
            seconds = float(_text(reading, "duration", str(length)))
            if not start:
                raise InputError(f"{path}: a reading has no timePeriod, and its block no interval")
            yield int(float(start)), seconds, factor * float(_text(reading, "value", "nan"))
            start = str(float(start) + seconds) if seconds else ""


def _why_not_load(channel: _Channel, service: str) -> str:
    if service != "0" or _text(channel.kind, "commodity", "0") not in _ELECTRICITY:
        return "not electricity"
    if _text(channel.kind, "uom") not in _UNITS:
        return "not in W or Wh"
    if _text(channel.kind, "flowDirection", "0") not in _DIRECTIONS:
        return "not delivered to the customer"
    return "readings over an hour apart" if channel.seconds > 3600 else ""


def _chosen(channels: list[_Channel]) -> dict[str, _Channel]:
    """A meter's channels of the best rank, each for the time that no finer one covers."""
    best, chosen = min(channel.rank for channel in channels), dict[str, _Channel]()
    for channel in sorted(channels, key=lambda channel: channel.seconds):
        finer = [other.readings for other in chosen.values() if other.seconds < channel.seconds]
        spans = [(min(readings)[0], max(readings)[0]) for readings in finer]
        kept = [
            (start, seconds, value)
            for start, seconds, value in channel.readings
            if not any(first < start + seconds and start <= last for first, last in spans)
        ]
        if channel.rank == best and kept and all(kept != c.readings for c in chosen.values()):
            chosen[channel.address] = channel._replace(readings=kept)
    return chosen


def _reading_type(path: Path, entries: list[Element], block: Element) -> tuple[str, Element]:
    """A block's address begins with its MeterReading's, which links to its ReadingType."""
    kinds = _holding(_holding(entries, "uom"), "ReadingType")
    for meter in _holding(entries, "MeterReading"):
        address, related = "".join(_links(meter, "self")[:1]), _links(meter, "related")
        links = _links(block, "self", "up")
        if any(link.startswith(f"{address}/") or link in related for link in links):
            for kind in kinds:
                if len(kinds) == 1 or set(_links(kind, "self")) & set(related):
                    return address, kind
    if len(kinds) != 1:
        raise InputError(
            f"{path}: does not tell which ReadingType, and so which unit, its readings have"
        )
    return "its readings", kinds[0]


def _local(seconds: int, local: Element | None) -> str:
    when = datetime.fromtimestamp(seconds, UTC)
    if local is not None:
        offset, summer = (int(_text(local, name, "0")) for name in ("tzOffset", "dstOffset"))
        rules = [int(_text(local, name, "FFFFFFFF"), 16) for name in ("dstStartRule", "dstEndRule")]
        if summer and 0xFFFFFFFF not in rules:
            standard = when.replace(tzinfo=None) + timedelta(seconds=offset)
            begins, ends = (_change(rule, standard.year) for rule in rules)
            ends -= timedelta(seconds=summer)
            offset += summer * (
                begins <= standard < ends if begins < ends else not ends <= standard < begins
            )
        when = when.astimezone(timezone(timedelta(seconds=offset)))
    return when.isoformat()


def _change(rule: int, year: int) -> datetime:
    """ESPI packs the month, a way to find the day, a day, a weekday, the hour and seconds."""
    month, way, day, weekday = rule >> 28, rule >> 25 & 7, rule >> 20 & 31, rule >> 17 & 7
    days = range(1, calendar.monthrange(year, month)[1] + 1)
    alike = [number for number in days if date(year, month, number).isoweekday() == weekday]
    if way == 1:
        day = min(number for number in alike if number >= day)
    elif way:
        day = alike[-1 if way == 7 else way - 2]
    return datetime(year, month, day, rule >> 12 & 31) + timedelta(seconds=rule & 4095)
