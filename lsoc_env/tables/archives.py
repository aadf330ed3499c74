"""The files within a folder, a zip or a gzip."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from lsoc_env.base.errors import LIMITS, InputError, check_limit, listing, refused_as
from lsoc_env.tables.cells import read_bytes

_DATA = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xml", ".parquet", ".gz", ".zip")
_OTHER_PACKING = {b"BZh": "bzip2", b"\xfd7zXZ": "xz", b"7z\xbc\xaf": "7z", b"Rar!": "RAR"}
_DAMAGE = OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile
MOST_DEPTH = 3


def members(path: Path, notes: list[str]) -> list[tuple[Path, bytes]]:
    """Each data file's name and content, in order of name.

    The limit of bytes is for them all. A folder or a zip that is over it is refused from its
    directory, before any member is read.
    """
    total, passed, found = 0, list[str](), []
    if path.is_dir():
        files = sorted(file for file in path.rglob("*") if file.is_file())
        files = [file for file in files if _is_data(file.relative_to(path).as_posix(), passed)]
        check_limit(sum(file.stat().st_size for file in files), "bytes in a file", path)
    else:
        files = [path]
    for file in files:
        for name, content in _unpacked(file, read_bytes(file), passed, 0):
            check_limit(total := total + len(content), "bytes in a file", path)
            found.append((name, content))
    if not found:
        only = f", only {listing(passed)}" if passed else ""
        raise InputError(f"{path}: holds no CSV, xlsx, XML or Parquet file{only}")
    if passed:
        notes.append(f"{path}: passed over {listing(passed)}")
    return found


def _is_data(name: str, passed: list[str]) -> bool:
    parts = PurePosixPath(name.lower()).parts
    if any(part.startswith((".", "~$", "__macosx")) for part in parts):
        return False
    is_data = parts[-1].endswith(_DATA) and not parts[-1].startswith(("readme", "licen"))
    passed += [name] * (not is_data)
    return is_data


def _unpacked(
    path: Path, content: bytes, passed: list[str], depth: int
) -> Iterator[tuple[Path, bytes]]:
    for mark, name in _OTHER_PACKING.items():
        if content.startswith(mark):
            raise InputError(f"{path}: is packed with {name}; unpack it, or use zip or gzip")
    is_gzip, most = content.startswith(b"\x1f\x8b"), LIMITS["bytes in a file"] + 1
    if not is_gzip and not (content.startswith(b"PK") and zipfile.is_zipfile(io.BytesIO(content))):
        yield path, content
        return
    if depth > MOST_DEPTH:
        raise InputError(f"{path}: is packed too many times over")
    with refused_as(f"{path}: cannot be unpacked", *_DAMAGE):
        if is_gzip:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(most)
            yield from _unpacked(path, content, passed, depth + 1)
            return
        archive = zipfile.ZipFile(io.BytesIO(content))
        if "[Content_Types].xml" in archive.namelist():  # a workbook
            yield path, content
            return
        if "mimetype" in archive.namelist():
            raise InputError(f"{path}: is an OpenDocument file; save it as .xlsx or CSV")
        entries = sorted(archive.infolist(), key=lambda entry: entry.filename)
        entries = [e for e in entries if not e.is_dir() and _is_data(e.filename, passed)]
        check_limit(sum(e.file_size for e in entries), "bytes in a file", f"{path}, unpacked")
        for entry in entries:
            with archive.open(entry) as file:
                yield from _unpacked(path / entry.filename, file.read(most), passed, depth + 1)
