"""The text beside a unit, none of which may pass unseen, since it may multiply the unit."""

import re

from lsoc_env.base.errors import InputError, listing
from lsoc_env.demand.readings.headers import PLAIN
from lsoc_env.demand.readings.layout import Layout
from lsoc_env.demand.readings.roles import UNIT_HEADER, Roles
from lsoc_env.demand.readings.units import marked, unit_in, units_in
from lsoc_env.tables.numbers import FACTOR

# In these patterns, § stands for the unit.
_HARMLESS = re.compile(
    r"(/|\bper )? ?\b(\d+ ?-?min\w*|half.?hour\w*|hh|interval|period)\b|"
    r"\b(?!(in|of) \d)"  # in 500 kW
    rf"({PLAIN.pattern}|real|gross|(bill|meter|measur)ed|[ad]c|el|phase|[a-cl]\d?)\b",
    re.IGNORECASE,
)
_TEN = r"(?<![^\W_])(10+|10*([,. ]000)+|0[.,]0*1)(?![^\W_§])"
_MAGNITUDE = (
    r"[十百千万萬億亿兆십백천만억µμ]|(?<![^\W_])"
    r"(k|mm?|g|kilo|mega|giga|mil|mille|ml?n|bn|mrd|crores?|duizend|tusen|tys|млрд)"
)
_MAY_SCALE = re.compile(
    rf"{FACTOR}|({_TEN}|{_MAGNITUDE})[ _.*×-]*§|"  # 10 MW, k Wh, 万kW
    r"([(\[（]|\b(in |of |x ?)|[*×] ?)\d[\d., ]*§|"  # (500 kW), but not (Site 2 kW)
    rf"§[)\]]?[ _,]*([/*×^]|per\b|x ?\d|[(\[]?{_TEN}|h\b)|[(\[]{_TEN}[)\]]",  # kW/m2, kW (1000)
    re.IGNORECASE,
)
# Any word in the unit's brackets, and one in another script that touches it, as in 実績kW.
_BESIDE = re.compile(r"[(\[（](?=[^()\[\]]*§)[^()\[\]]*[^\W_]|[^\W\dA-Za-z_]§")
_UNIT_LIKE = re.compile(r"[kMGT]W(?![A-Z])|(?<![A-Z])Wh?(?![A-Za-z])|[(\[]([^ -~]+|[a-z]{2})[)\]]")
_SCALES = re.compile(rf"{FACTOR}|(multiplier|scal\w+( factor)?)\W+(?!1\b)\d", re.IGNORECASE)


def check_units(table: Layout, roles: Roles, without_unit: list[str]) -> None:
    """Refuse what may change a unit, and warn of all else beside one that was not understood.

    `without_unit` names the series for which none was found.
    """
    headers, lines = [table.header[at] for at in roles.values], list(map(_line, table.preamble))
    cells = [
        f"({text})"
        for at in sorted({*roles.units.values(), *roles.unused})
        if UNIT_HEADER.search(table.header[at]) or (without_unit and unit_in(table.texts(at)[0]))
        for text in sorted(table.distinct(at) - {""})
    ]
    in_use = [*headers, *cells]
    if not roles.units and not all(map(unit_in, headers)):
        in_use += filter(unit_in, list(filter(UNIT_HEADER.search, lines)) or lines)
    unread = [text for text in in_use if _may_scale(text, table.header)]
    if scaled := next(filter(unit_in, unread), None):
        raise InputError(
            f"{table.sheet.path}: in {scaled!r}, the text beside the unit may change it; give "
            "--unit, with any factor, as in --unit 10MW for 10,000 kW"
        )
    unread += [text for text in in_use if _BESIDE.search(_rest(text))]
    unread += filter(_SCALES.search, lines)
    if without_unit:
        unread += [*cells, *filter(_UNIT_LIKE.search, [*without_unit, *lines])]
    if unread:
        table.sheet.notes.append(
            f"warning: {table.sheet.path}: this may bear on the unit, and was not applied (see "
            f"--unit): {listing(map(repr, dict.fromkeys(unread)), 3)}"
        )


def _line(row: list[str]) -> str:
    """A row of the preamble. What follows a key such as "Unit:" is put in brackets."""
    key = rf"^((?:{UNIT_HEADER.pattern})s?(?: of \w+)?)\b[ :=]*(.+)"
    return re.sub(key, r"\1 (\2)", " ".join(row).strip(), flags=re.IGNORECASE)


def _may_scale(text: str, peers: list[str]) -> bool:
    """A number or a letter in which the text differs from one of its peers is part of a name."""
    return len(set(units_in(text))) > 1 or any(
        all(found[0] in _rest(peer) for peer in peers if _shape(peer) == _shape(text))
        for found in _MAY_SCALE.finditer(_rest(text))
    )


def _rest(text: str) -> str:
    return _HARMLESS.sub("", marked(text))


def _shape(text: str) -> str:
    return re.sub(r"\d+|(?<![^\W_])\w(?![^\W_])", "", text)
