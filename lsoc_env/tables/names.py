"""Names as people type them, which may be in another case, spacing or punctuation."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from lsoc_env.base.errors import listing


def folded(name: str) -> str:
    """Without case, accents, spaces and punctuation. Numbers stay apart: 1-11 is not 11-1."""
    letters = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name.casefold()))
    return re.sub(r"(?<!\d) | (?!\d)", "", re.sub(r"[\W_]+", " ", letters)) or name


def name_index(names: Sequence[str]) -> dict[str, int]:
    """Where each name stands, also by its `casefold` if no other name has the same."""
    index: dict[str, int] = {}
    for at, name in enumerate(map(str.casefold, names)):
        index[name] = -1 if name in index else at
    return index | {name: at for at, name in enumerate(names)}


def alike(names: Iterable[str], what: str) -> list[str]:
    """A warning, if some of these may be one name in two spellings."""
    first: dict[str, str] = {}
    pairs = [(first.setdefault(folded(name), name), name) for name in dict.fromkeys(names)]
    twins = listing(f"{one!r} and {other!r}" for one, other in pairs if one != other)
    return [f"warning: these spellings count as two {what}: {twins}"] if twins else []
