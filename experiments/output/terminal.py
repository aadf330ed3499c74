"""Tables and notes in the terminal. Users' text is never read as markup."""

import math
import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table

from experiments.scoring.progress import plain_text


def say(message: object) -> None:
    Console(soft_wrap=True).print(plain_text(message))


def note(message: object, kind: str = "note") -> None:
    if str(message).startswith("warning: "):
        kind, message = str(message).split(": ", 1)
    style = "dim" if kind == "note" else "red"
    Console(stderr=True, soft_wrap=True).print(plain_text(f"{kind}: {message}", style))


def show_notes(texts: Iterable[str]) -> None:
    for text in texts:
        note(text)


def number(value: float | None, digits: int = 1, sign: str = "") -> str:
    return "" if value is None or math.isnan(value) else f"{value:{sign}z,.{digits}f}"


def show_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[object]], left: Sequence[int] = (0,)
) -> None:
    """`left` lists the columns of text; the others are numbers."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for at, name in enumerate(header):
        table.add_column(
            plain_text(name), justify="left" if at in left else "right", overflow="fold"
        )
    for row in rows:
        table.add_row(*map(plain_text, row))
    console = Console(width=None if sys.stdout.isatty() else 200)
    console.print()
    console.print(plain_text(title, "bold"), soft_wrap=True)
    console.print(table)
