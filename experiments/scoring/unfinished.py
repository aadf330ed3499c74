"""Keeping the finished jobs of an evaluation, so that after an interruption it goes on from them.

A job's scores are taken up again only if all that they came from is as it was. For a user's policy
that includes the modules that it imported and the files that it read, such as its weights.
"""

import contextlib
import json
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.scoring.parallel import as_finished, run_all
from experiments.scoring.scores import Scores
from lsoc_env.base.cache import folder as cache_folder
from lsoc_env.base.errors import InputError, warn
from lsoc_env.base.storage import atomic

UNFINISHED = ".unfinished"  # the folder for them, within that of the results
Stamps = dict[str, list[int] | None]  # by the path of each file

_kept: ContextVar[tuple[Path, list[Path]] | None] = ContextVar("kept", default=None)
_playing: list[str] = []  # the file of the user's policy, while this process plays it
_read: Stamps = {}  # by any such policy so far, since a module may hold on to what it once read


class Job(NamedTuple):
    play: Callable[[], Any]  # gives Scores or an InputError, if the job is to be kept
    group: object  # as for `as_finished`
    file: Path | None  # of a user's policy
    name: str = ""  # a digest of what is played; empty for a job that is not to be kept
    source: str = ""  # a digest of the code that plays it


@contextlib.contextmanager
def resumable(folder: Path) -> Iterator[None]:
    """Within this, finished jobs wait in the `folder`.

    If it ends well they are deleted, except for those of a policy that failed.
    """
    token = _kept.set((folder, used := list[Path]()))
    try:
        yield
    finally:
        _kept.reset(token)
    for path in used:
        path.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # it holds another evaluation's jobs, or was never made
        folder.rmdir()


def run_resuming(title: str, jobs: Sequence[Job]) -> list[Any]:
    """As `run_all`, but within `resumable` no job is played that was finished before."""
    if (kept := _kept.get()) is None:
        return run_all(title, [job.play for job in jobs], [job.group for job in jobs])
    folder, used = kept
    paths = {at: folder / f"{job.name}.npz" for at, job in enumerate(jobs) if job.name}
    done: dict[int, Any] = {
        at: found for at, path in paths.items() if (found := _load(path, jobs[at].source))
    }
    if done:
        warn(f"resumes after {len(done)} jobs of {len(jobs)}; to start anew, delete {folder}")
    waiting = [at for at in range(len(jobs)) if at not in done]
    plays = [partial(_noting_reads, jobs[at].play, jobs[at].file) for at in waiting]
    for number, answer in as_finished(title, plays, [jobs[at].group for at in waiting]):
        at = waiting[number]
        done[at], read = (answer, {}) if isinstance(answer, InputError) else answer
        if at in paths and not isinstance(done[at], InputError):
            about = json.dumps({"source": jobs[at].source, "read": read}).encode()
            with atomic(paths[at]) as scratch:
                np.savez_compressed(scratch, about=about, **done[at])
    failed = {id(jobs[at].group) for at in done if isinstance(done[at], InputError)}
    used += [path for at, path in paths.items() if id(jobs[at].group) not in failed]
    return [done[at] for at in range(len(jobs))]


def _load(path: Path, source: str) -> Scores | None:
    with contextlib.suppress(Exception):  # absent, or damaged in any way that NumPy reports
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            scores = dict(arrays)
        about = json.loads(scores.pop("about").item())
        if about == {"source": source, "read": {name: _stamp(name) for name in about["read"]}}:
            return scores
    return None


def _noting_reads(play: Callable[[], Any], file: Path | None) -> tuple[Any, Stamps]:
    """The result, and the stamps of what a user's policy has read and imported."""
    if file is None:
        return play(), {}
    _listen()
    _playing.append(str(file.absolute()))
    try:
        result = play()
    finally:
        _playing.pop()
    for name, module in list(sys.modules.items()):
        path = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(path, str) and path not in _read and not name.startswith("lsoc_agent_"):
            _read[path] = _stamp(path)
    return result, dict(_read)


@cache
def _listen() -> None:
    """A policy's own file is left out, so that mending one policy does not outdate the others."""

    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and _playing and not isinstance(arguments[0], int):
            path = str(Path(os.fsdecode(arguments[0])).absolute())
            if arguments[2] & (os.O_WRONLY | os.O_RDWR):  # a log of its own is no source
                _read.pop(path, None)
            elif path not in _playing and "__pycache__" not in path and not path.startswith(caches):
                _read[path] = _stamp(path)

    caches = f"{cache_folder().absolute()}{os.sep}", "/proc/", "/sys/", "/dev/"
    sys.addaudithook(note)


def _stamp(path: str) -> list[int] | None:
    """A copy may keep the size and the time of change, but not the time of its status."""
    try:
        status = Path(path).stat()
    except OSError:
        return None
    stamp = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
    return stamp if Path(path).is_file() else None
