"""Naming whatever another program's grid sets and its importer does not read.

An importer lists what it reads, and what it knows to be harmless or neglects by design. All else
that is set gets a warning, so that none need be foreseen.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from lsoc_env.base.errors import listing

Element = tuple[str, str, Mapping[str, Any]]  # its kind, its name and its attributes
_IN_SERVICE = ("in_service", "active", "status", "enabled")
_SPELLINGS = {"nan": "", "none": "", "<na>": "", "{}": "", "false": "0", "no": "0", "true": "1"}


class Known(NamedTuple):
    """Attributes in lower case, parted by spaces, with wildcards.

    Any attribute is harmless if it is empty or 0, unless `name=value` gives its harmless values.
    """

    read: Mapping[str, str]  # by kind of element; "*" for a kind that has no more to tell
    harmless: str
    neglected: str  # by design, such as line charging; these get a note


def unread(elements: Iterable[Element], known: Known) -> list[str]:
    """At most one warning and one note. Elements that are out of service do not count."""

    @functools.cache
    def rule(kind: str, key: str) -> tuple[bool, bool, set[str]]:
        """Whether it may have any value; whether it is neglected; and its harmless values."""
        fine, minor = f"{known.read[kind]} {known.harmless}".split(), known.neglected.split()
        values = {word.split("=")[1] for word in fine if word.startswith(f"{key}=")}
        is_fine, is_neglected = (any(fnmatchcase(key, w) for w in ws) for ws in (fine, minor))
        return is_fine, is_neglected, {"", *(values or {"0"})}

    found, neglected = defaultdict(list), set()
    for kind, name, attributes in elements:
        given = {str(key).lower(): value for key, value in attributes.items()}
        if any(_text(given[key]) == "0" for key in _IN_SERVICE if key in given):
            continue
        if kind not in known.read:
            found[kind].append(name)
            continue
        for key, value in given.items():
            is_fine, is_neglected, harmless = rule(kind, key)
            if is_fine or _text(value) in harmless:
                continue
            if is_neglected:
                neglected.add(f"{key} of {kind}")
            else:
                found[f"{key} of {kind}"].append(name)
    others = "; ".join(f"{what} ({listing(names, 3)})" for what, names in found.items())
    notes = {
        "warning: set but not read, so flows may differ from the original's": others,
        "neglected in our flows": ", ".join(sorted(neglected)),
    }
    return [f"{lead}: {text}" for lead, text in notes.items() if text]


def _text(value: object) -> str:
    text = str(value).strip().lower()
    try:
        return _SPELLINGS[text] if text in _SPELLINGS else f"{float(text.replace(',', '.')):zg}"
    except ValueError:
        return text
