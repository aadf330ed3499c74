"""Writing files so that a kill or a full disk leaves the earlier ones whole."""

import csv
import json
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lsoc_env.base.errors import InputError

_FORMULA = re.compile(r"'*[=+\-@\t\r]")


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder; its files move into `folder` once all of them are written."""
    folder.mkdir(parents=True, exist_ok=True)
    # Not mkdtemp: on Windows, what is made in its private folder stays private when moved out.
    scratch = folder / f".partial-{secrets.token_hex(6)}"
    try:
        try:
            scratch.mkdir()
            yield scratch
            written = sorted(path for path in scratch.rglob("*") if path.is_file())
            for path in written:
                with path.open("rb+") as file:
                    os.fsync(file.fileno())
        except OSError as error:
            if error.errno is None:
                raise
            raise OSError(error.errno, error.strerror, str(folder)) from error
        _move_all([path.relative_to(scratch) for path in written], scratch, folder)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _move_all(names: list[Path], scratch: Path, folder: Path) -> None:
    """All or none. A file that a spreadsheet holds open on Windows cannot be replaced."""
    earlier, moved = scratch / ".earlier", []
    for number, name in enumerate(names):
        target = folder / name
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            if len(names) > 1 and target.is_file():
                earlier.mkdir(exist_ok=True)
                shutil.copy2(target, earlier / str(number))
            (scratch / name).replace(target)
            moved.append(name)
        except OSError as error:
            is_held = isinstance(error, PermissionError)
            cause = f"{error.strerror}{'; is it open in another program?' if is_held else '.'}"
            if len(names) > 1:
                kept = _undo(moved, scratch, folder)
                cause += f" The earlier files stand, and the new ones are in {kept}"
            raise OSError(error.errno, cause, str(target)) from error


def _undo(moved: list[Path], scratch: Path, folder: Path) -> Path:
    for number, name in enumerate(moved):
        (folder / name).replace(scratch / name)
        if (copy := scratch / ".earlier" / str(number)).exists():
            copy.replace(folder / name)
    shutil.rmtree(scratch / ".earlier", ignore_errors=True)
    return scratch.rename(folder / scratch.name.replace(".partial", "unsaved"))


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` once it is written."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder; give the name of a file")
    with staged(path.parent) as scratch:
        yield scratch / path.name


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a UTF-8 table in which text cannot run as a spreadsheet formula."""
    with atomic(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return "'" + value if _FORMULA.match(value) else value
    return "" if value is None or value != value else value


def unescape(text: str) -> str:
    """Undo the apostrophe that `write_csv` puts before formula-like text."""
    return text[1:] if text[:1] == "'" and _FORMULA.match(text) else text


def write_json(path: Path, content: dict[str, Any]) -> None:
    with atomic(path) as scratch:
        scratch.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


def read_json(path: Path, newest: int) -> dict[str, Any]:
    """Read one of our JSON files, whose `format_version` may be at most `newest`."""
    try:
        content = json.loads(path.read_bytes())
        version = content["format_version"]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: damaged, or not written by lsoc ({error!r})") from None
    check_version(version, newest, path)
    return dict(content)


class NewerFormatError(InputError):
    """A later release wrote the file."""


def check_version(version: object, newest: int, where: object) -> None:
    if not str(version).isdecimal() or int(str(version)) < 1:
        raise InputError(f"{where}: format_version must be a number from 1, not {version!r}")
    if int(str(version)) > newest:
        raise NewerFormatError(
            f"{where}: has format_version {version!r}, and this release reads up to {newest}; "
            "upgrade lsoc-env"
        )
