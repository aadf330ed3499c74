"""The files within a folder, a zip or a gzip."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from lsoc_env.base.errors import LIMITS, InputError, check_limit, listing
from lsoc_env.tables.cells import read_bytes

_DATA = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xml", ".parquet", ".gz", ".zip")
_OTHER_PACKING = {b"BZh": "bzip2", b"\xfd7zXZ": "xz", b"7z\xbc\xaf": "7z", b"Rar!": "RAR"}
MOST_DEPTH = 3


def members(path: Path, notes: list[str]) -> Iterator[tuple[Path, bytes]]:
    """Each data file's name and content, in order of name. The limit of bytes is for them all."""
    total, passed = 0, list[str]()
    if path.is_dir():
        files = sorted(file for file in path.rglob("*") if file.is_file())
        files = [file for file in files if _is_data(file.relative_to(path).as_posix(), passed)]
    else:
        files = [path]
    for file in files:
        for name, content in _unpacked(file, read_bytes(file), passed, 0):
            check_limit(total := total + len(content), "bytes in a file", path)
            yield name, content
    if not total and (passed or not files):
        raise InputError(f"{path}: holds no CSV, xlsx, XML or Parquet file")
    if passed:
        notes.append(f"{path}: passed over {listing(passed)}")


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
    is_zip = content.startswith(b"PK") and zipfile.is_zipfile(io.BytesIO(content))
    if not is_gzip and not (is_zip and b"[Content_Types].xml" not in content):  # an xlsx is a zip
        yield path, content
        return
    if depth == MOST_DEPTH:
        raise InputError(f"{path}: is packed too many times over")
    try:
        if is_gzip:
            yield from _unpacked(
                path, gzip.GzipFile(fileobj=io.BytesIO(content)).read(most), passed, depth + 1
            )
            return
        archive = zipfile.ZipFile(io.BytesIO(content))
        if "mimetype" in archive.namelist():
            raise InputError(f"{path}: is an OpenDocument file; save it as .xlsx or CSV")
        for name in sorted(archive.namelist()):
            if not name.endswith("/") and _is_data(name, passed):
                with archive.open(name) as file:
                    yield from _unpacked(path / name, file.read(most), passed, depth + 1)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: cannot be unpacked ({error})") from None
