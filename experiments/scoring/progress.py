"""Progress bars for long work."""

import contextlib
import re
import threading
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.text import Text

LOG_SECONDS = 10
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def plain_text(value: object, style: str = "") -> Text:
    """Text that the terminal reads neither as markup nor as control codes."""
    return Text(_CONTROL.sub("?", str(value)), style=style)


@contextlib.contextmanager
def progress(label: str, total: int) -> Iterator[Callable[..., None]]:
    """Yields `advance(count=1, now="")`, where `now` names what is being waited for.

    A log file gets a line every ten seconds in place of the bar.
    """
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
    console, ended = Console(stderr=True), threading.Event()
    if console.is_jupyter:  # a live bar there would need ipywidgets, so it is treated as a log
        console = Console(stderr=True, force_jupyter=False, force_terminal=False)
    with Progress(*columns, TimeElapsedColumn(), console=console, disable=not total) as bars:
        task = bars.add_task(label, total=total)

        def advance(count: int = 1, now: str = "") -> None:
            bars.update(task, advance=count, description=label + f", at {now}" * bool(now))

        def log() -> None:
            while not (console.is_terminal or ended.wait(LOG_SECONDS)):
                (bar,) = bars.tasks
                console.print(plain_text(f"{bar.description}: {bar.completed:.0f} of {total}"))

        threading.Thread(target=log, daemon=True).start()
        try:
            yield advance
        finally:
            ended.set()
