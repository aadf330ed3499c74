"""What the words of a header or a label tell of its series.

A word settles the matter only where it names a quantity that cannot be load, such as a price or a
voltage. Any other word is a doubt, since "Gas Works" and "Low Tariff" are loads too. A doubted
series is left out if the rest of the table bears the doubt out. Otherwise the user is asked.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from lsoc_env.demand.readings.units import unit_in, without_unit

FEW_COLUMNS = 25  # among more, a word such as "load" in one name says nothing of the others

# By whole words, and by signs.
_QUANTITIES = {
    "a price": (r"prices?|costs?|rrp|lmp|lbmp|usd|eur|gbp|preis|prix", r"[$€£¢]"),
    "not power": (
        r"[km]? ?v ?ar ?h?|[km]? ?va ?h|reactive|blind\w*|power factor|pf|cos ?phi|voltage|volts?|"
        r"amps?|amperes?|intensity|frequency|hz|temp|temperature|dry bulb|dew point|humidity|"
        r"t?co ?2|emissions?|therms?|ccf|gallons?|(k|mm)? ?btu",
        r"°|%|m³|/ ?([km]wh|m[2²])|[(\[](m3|l|gal|kg)[)\]]",
    ),
}
_LETTER_UNIT = re.compile(r"[(\[](v|a|kv)[)\]]")  # beside a unit of power, (A) is a phase
EXPORT, COMMODITY = "export or generation", "another commodity, or a source"
HEAT = "heat, or one use among others"
TARIFF, COUNT, TWIN = "a tariff or a price", "a length or a count", "reactive power or export"
_DOUBTS = {
    EXPORT: r"export(ed|s)?|inject\w*|feed in|received|returned|pv|generation|generated|production|"
    r"produced|einspeisung|teruglevering|capacity",
    COMMODITY: r"ga[sz]|water|wasser|eau|steam|fuel|oil|propane|coal|"
    r"solar|wind|battery|hydro|nuclear",
    HEAT: r"heat(ing)?|wärme|warmte|cooling",
    TARIFF: r"tariff|charge|amount|cents?",
    COUNT: r"duration|length|year|month|day|weekday|week|minute|count|flag|status|quality",
}
_TWINS = (r"q(?= ?load|\b)", "p"), ("-", "+"), (r"2(?=\.(8|29)\b)", "1")  # the last is OBIS
_FORECAST = re.compile(r"forecast|predict|projected|day.?ahead|prognos|prevision", re.IGNORECASE)
_LOAD = re.compile(
    r"\b(load|last|active power|import|offtake|afname)\b|demand|cons[ou]m|usage|verbr(auch|uik)"
)
_ELECTRIC = re.compile(r"\b(ele[ck]tri\w*|elec|stroo?m|active energy|delivered)\b")
_WHOLE = re.compile(
    r"\b(totals?|totaal|gesamt\w*|sum|aggregate|overall|mains|net|netzlast|residual\w*)\b"
)
# Words that name no place.
PLAIN = re.compile(
    r"loads?|demand|consum\w+|consommation|usage|used?|verbrauch|verbruik|import\w*|delivered|"
    r"ele[ck]tri\w*|energy|power|active|total|net|grid|actual|value|meter|reading|peak|max\w*|"
    r"min(imum)?|mean|avg|average|hourly|in|out|to|from|of|the"
)


class Verdict(NamedTuple):
    cause: str = ""  # why it is not, or may not be, load
    is_out: bool = False


def _words(name: str) -> str:
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W\d_]+|\d+", text.lower()))


def other_quantity(name: str) -> str:
    """The cause, if its words or its unit are those of something that is not power."""
    for cause, (words, signs) in _QUANTITIES.items():
        if re.search(rf"\b({words})\b", _words(name)) or re.search(signs, name.lower()):
            return cause
    return "not power" if _LETTER_UNIT.search(name.lower()) and not unit_in(name) else ""


def says_load(name: str) -> bool:
    return bool(_LOAD.search(_words(name))) or says_electric(name)


def says_electric(name: str) -> bool:
    return bool(_ELECTRIC.search(_words(name)))


def says_whole(name: str) -> bool:
    return bool(_WHOLE.search(_words(name)))


def names_no_place(name: str) -> bool:
    """As "Demand" does, which is then no peer of the series beside it."""
    return all(map(PLAIN.fullmatch, _words(without_unit(name)).split()))


def doubt(name: str, as_label: bool = True) -> tuple[str, bool]:
    """What else it may be; and whether that word comes last, as in "Roof PV" but not "PV Lab"."""
    words, causes = _words(without_unit(name)), [EXPORT, COMMODITY, HEAT]
    in_brackets = " ".join(re.findall(r"\(.*?\)", without_unit(name)))
    if not unit_in(name):
        is_short = len(words.split()) <= 3 and not _LOAD.search(words)
        causes += [TARIFF] + [COUNT] * (is_short and not as_label)
    for cause in causes:
        if found := re.fullmatch(rf".*\b(?:{_DOUBTS[cause]})\b(?P<after>.*)", words):
            after = set(found["after"].split()) - set(_words(in_brackets).split())
            return cause, all(PLAIN.fullmatch(w) or len(w) == 1 or w.isdigit() for w in after)
    return "", False


def judge(names: Sequence[str], counts: Sequence[bool] | None = None) -> list[Verdict]:
    """For a table's columns, with whether each one's values could be counts; or for its labels."""
    out = [other_quantity(name) for name in names]
    doubts = [doubt(name, as_label=counts is None) for name in names]
    lower = set(map(str.lower, names))
    for at, name in enumerate(map(str.lower, names)):
        twins = {re.sub(mark, other, name, count=1) for mark, other in _TWINS} - {name}
        doubts[at] = (TWIN, False) if twins & lower and not doubts[at][0] else doubts[at]

    def kept(*causes: str) -> list[int]:
        """Those not yet left out, with one of these doubts; "" stands for none."""
        left = [at for at, cause in enumerate(out) if not cause]
        return [at for at in left if not causes or doubts[at][0] in causes]

    def prefer(cause: str, better: Sequence[bool], spared: Sequence[bool] = ()) -> None:
        for at in kept() if any(better[at] for at in kept("")) else ():
            out[at] = "" if better[at] or (spared and spared[at]) else cause

    # A doubt is borne out where another series is more plainly load.
    has_unit, is_load = [bool(unit_in(name)) for name in names], list(map(says_load, names))
    best = max(((has_unit[at], is_load[at]) for at in kept("")), default=(False, False))
    for at in kept(EXPORT, TARIFF, COUNT, TWIN):
        cause, is_last = doubts[at]
        is_sure = (cause == EXPORT and is_last) or (cause == COUNT and counts and counts[at])
        out[at] = cause if is_sure or (has_unit[at], is_load[at]) < best else ""
    if counts is not None:
        prefer("a forecast", [not _FORECAST.search(name) for name in names])
        prefer("no unit, where others have one", has_unit)
        if len(names) <= FEW_COLUMNS:
            named = [bool(unit_in(name) or _LOAD.search(_words(name))) for name in names]
            prefer("not named as load, where others are", named, spared=is_load)

    # Another commodity is left out only where all that stays is named as load.
    others = kept("", EXPORT, TARIFF, COUNT, TWIN)
    beside_load = all(is_load[at] for at in others)
    beside_electric = bool(others) and all(says_electric(names[at]) for at in others)
    for at in kept(COMMODITY, HEAT):
        cause, is_last = doubts[at]
        is_sure = beside_electric or (cause == COMMODITY and beside_load)
        out[at] = cause if is_last and is_sure and not says_electric(names[at]) else ""
    # In the only series, or in a rare one among many, such a word is part of a name.
    doubted = kept(COMMODITY, HEAT, TWIN)
    if len(kept()) == 1 or len(doubted) * FEW_COLUMNS < len(kept()):
        doubts = [("", False) if at in doubted else found for at, found in enumerate(doubts)]
    return [
        Verdict(cause or doubted_as, bool(cause))
        for cause, (doubted_as, _) in zip(out, doubts, strict=True)
    ]
