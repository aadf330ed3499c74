"""Units of power and energy, as symbols or spelt out."""

import re

_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_SPELT = re.compile(
    r"(?<![a-z])(kilo|mega|giga)?[ -]?watts?(?:[ -]?(hours?|hrs?|stunden?))?(?![a-z])",
    re.IGNORECASE,
)
_APART = re.compile(
    r"(?<![a-z])([kmg]w|(?<=[(\[])w)[ ·⋅*-]?(?:h|hrs?|hours?)(?![a-z])", re.IGNORECASE
)
_PREFIX_APART = re.compile(r"(^|[(\[] ?)([kmg])\s(?=wh?\b)", re.IGNORECASE)
_PER_HOUR = re.compile(r"(?<=w)h ?(?:/|per) ?(?:h|hr|hour)\b", re.IGNORECASE)
_UNIT = re.compile(
    r"(?:(?<![a-z])|(?-i:(?<=[a-z])(?=[KMG]W)))(?:[kmg]wh?|wh|(?<=[(\[_])w|(?<=[(\[])[kmg]?j)(?![a-z])",
    re.IGNORECASE,
)


def _with_symbols(text: str, form: str = " ({})") -> str:
    def spelt(found: re.Match[str]) -> str:
        is_set_off = re.search(r"(\bin ?|[(\[])$", text[: found.start()]) or found[0] == text
        if not (found[1] or found[2] or is_set_off):
            return found[0]  # a name, such as Watts Library
        return form.format(f"{(found[1] or ' ')[0].strip()}W{'h' * bool(found[2])}")

    text = _PREFIX_APART.sub(r"\1\2", _SPELT.sub(spelt, text))
    return _PER_HOUR.sub("", _APART.sub(r"\1h", text))


def units_in(text: str) -> list[str]:
    return [unit.lower() for unit in _UNIT.findall(_with_symbols(text))]


def unit_in(text: str) -> str | None:
    return next(iter(units_in(text)), None)


def marked(text: str) -> str:
    """With § in place of its unit."""
    return _UNIT.sub("§", _with_symbols(text, " §"))


def is_unit(text: str) -> bool:
    """Whether this is a unit and no more."""
    return text == "W" or (
        bool(unit_in(text)) and without_unit(text) == "load" and "load" not in text.lower()
    )


def without_unit(header: str) -> str:
    """`L7 (MW)` names the series L7, which is then in kW like all others."""
    if not unit_in(header):
        return header
    text = re.sub(r"[(\[]\s*[)\]]", "", _UNIT.sub("", _with_symbols(header)))
    text = re.sub(r"[(\[]\s*[)\]]", "", re.sub(r"\s*\bin\s*(?=[)\]]|$)", "", text))
    return text.strip(" _-/,") or "load"


def is_energy(unit: str) -> bool:
    return unit.lower().endswith(("h", "j"))


def kilo(unit: str) -> float:
    """The kW, or the kWh, in one of this unit, which may begin with a factor."""
    factor, prefix, base = re.findall(r"([\d.]*) ?([kmg]?)([wj])", unit.lower())[0]
    return float(factor or 1) * _PREFIXES[prefix] / (3600 if base == "j" else 1)


def symbol(unit: str | None) -> str:
    """A unit of power or energy in its proper case. Any other stays as it is."""
    unit = unit or ""
    return unit.upper().replace("K", "k").replace("H", "h") if unit_in(f"({unit})") else unit
