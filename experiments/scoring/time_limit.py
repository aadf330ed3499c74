"""Stopping a policy that takes too long, by ending its worker.

An exception would not do: a policy may catch it, or hang in compiled code that never sees it. The
watchdog of `faulthandler` is a thread that needs no GIL, and it writes down where the policy was.
"""

import contextlib
import faulthandler
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any

from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from policies.rollout import Around

_start: ContextVar[Callable[[], None] | None] = ContextVar("start", default=None)


@contextlib.contextmanager
def watched(seconds: float, report: Path) -> Iterator[None]:
    """Within this, a `timed` call that takes longer ends the process, and fills the `report`."""
    with report.open("w") as file:
        token = _start.set(partial(faulthandler.dump_traceback_later, seconds, False, file, True))
        try:
            yield
        finally:
            _start.reset(token)


def place_in(report: Path) -> str:
    """The line of code at which the time ran out; empty if it did not."""
    stacks = report.read_text(errors="replace") if report.exists() else ""
    innermost = stacks.rpartition("first):\n")[2]  # the main thread comes last
    return innermost.partition("\n")[0].strip().removeprefix("File ")


def timed(call: Callable[..., Any], *arguments: Any) -> Any:
    if (start := _start.get()) is None:
        return call(*arguments)
    with event.install_listener("numba:compiler_lock", _NotWhileCompiling(start)):
        start()
        try:
            return call(*arguments)
        finally:
            faulthandler.cancel_dump_traceback_later()


def with_timed_calls(policy: Any) -> Any:
    return policy if _start.get() is None else _Timed(policy)


class _Timed(Around):
    def __getattr__(self, name: str) -> Any:
        member = getattr(self.policy, name)
        return partial(timed, member) if callable(member) else member


class _NotWhileCompiling(event.Listener):
    """Or else the first run after an install would fail policies that every later run passes."""

    def __init__(self, start: Callable[[], None]) -> None:
        self._start = start

    def on_start(self, event: event.Event) -> None:
        faulthandler.cancel_dump_traceback_later()

    def on_end(self, event: event.Event) -> None:
        if not global_compiler_lock.is_locked():
            self._start()
