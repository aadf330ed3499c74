"""Array conventions: the type alias, read-only records, digests and the kernel compiler."""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Callable, Iterator, Mapping
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from lsoc_env.base.errors import warn_once

Array = NDArray[Any]
Packed = tuple[Any, ...]  # a kernel's constants, which it unpacks by name in its first line
Result = TypeVar("Result")
_IMPORT = re.compile(r"^from ((?:lsoc_env|policies)[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


def kernel(function: Callable[..., Result], **more: Any) -> Callable[..., Result]:
    """Compile with Numba, cached on disk and free of the GIL.

    A kernel calls only `inlined` functions. It holds a copy of those, and of the constants that it
    reads. Numba's cache watches the kernel's own file alone, so its name there covers the others.
    """
    import numba

    function.__qualname__ += f"_{_imported_digest(function.__module__)}"

    fast = {"contract", "reassoc", "nnan", "nsz"}  # input is checked for NaN when it is read
    options = {"fastmath": fast, "nogil": True, "error_model": "numpy", **more}
    try:
        return cast(Callable[..., Result], numba.njit(cache=True, **options)(function))
    except RuntimeError:  # it can write neither beside the code nor in the user's cache
        warn_once("compiled code cannot be kept, so each start is slow; set NUMBA_CACHE_DIR")
        return cast(Callable[..., Result], numba.njit(**options)(function))


@functools.cache
def _imported_digest(module: str) -> str:
    """A hash of the code of ours that a module imports, directly or not."""
    root, texts, waiting = Path(__file__).parents[2], {}, {module}
    while waiting:
        name = waiting.pop()
        path = root / f"{name.replace('.', '/')}.py"
        texts[name] = text = path.read_text("utf-8") if path.is_file() else ""
        for home, names in _IMPORT.findall(text):  # each of the names may be a module too
            waiting |= {home, *(f"{home}.{inner}" for inner in re.findall(r"\b[a-z_]+", names))}
        waiting -= texts.keys()
    return digest(*(texts[name] for name in sorted(texts)))[:12]


def inlined(function: Callable[..., Result]) -> Callable[..., Result]:
    """A part of kernels. Compiled apart, it would round differently when loaded from the cache."""
    return kernel(function, inline="always")


def _from_scipy(module: str, name: str, signature: Any) -> Any:
    from llvmlite.binding import add_symbol
    from numba import types
    from numba.extending import get_cython_function_address

    add_symbol(f"lsoc_{name}", get_cython_function_address(f"scipy.{module}", name))
    return types.ExternalFunction(f"lsoc_{name}", signature)


def lapack(name: str, n_arguments: int, library: str = "lapack") -> Any:
    """A routine of SciPy's `lapack` or `blas`, which kernels call with each argument's address."""
    from numba.types import void, voidptr

    return _from_scipy(f"linalg.cython_{library}", name, void(*[voidptr] * n_arguments))


def special(name: str) -> Any:
    """A function of `scipy.special`, which kernels call as f(x, 0). The 0 is Cython's."""
    from numba.types import float64, intc

    return _from_scipy("special.cython_special", name, float64(float64, intc))


def packed(record: Result) -> Result:
    """A tuple in the form that a kernel accepts soonest, for one that runs at every step.

    Numba takes a microsecond or two in each call to recognise a NamedTuple or read-only arrays,
    which would add a fifth to a step. So the record crosses as a plain tuple, with writable copies
    of such arrays, and the kernel names it again at no cost: `mesh = Mesh(*mesh)`.
    For a record whose arrays are writable already, `record[:]` does the same.
    """
    parts = cast(tuple[Any, ...], record)
    is_frozen = [isinstance(part, np.ndarray) and not part.flags.writeable for part in parts]
    return cast(Result, tuple(p.copy() if f else p for p, f in zip(parts, is_frozen, strict=True)))


def columns(matrix: Array, sizes: Mapping[str, int]) -> dict[str, Array]:
    """Views of a matrix's blocks of columns, by name."""
    ends = pairwise(accumulate(sizes.values(), initial=0))
    return {name: matrix[..., a:b] for name, (a, b) in zip(sizes, ends, strict=True)}


def frozen(array: Array) -> Array:
    """The same array, from now on read-only."""
    array.flags.writeable = False
    return array


class Record:
    """Base of frozen dataclasses whose arrays are read-only copies.

    A pickle holds the fields alone, so that cached properties never travel with it.
    """

    def __post_init__(self) -> None:
        for name, value in fields(self).items():
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, frozen(np.array(value, order="C")))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(fields(self).values())

    def __deepcopy__(self, memo: dict[int, Any]) -> "Record":
        return self


def fields(record: Any) -> dict[str, Any]:
    """A dataclass's fields by name, without the deep copy of `dataclasses.asdict`."""
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def taken(record: Result, rows: Any) -> Result:
    """A dataclass of columns with these rows alone."""
    kept = {name: values[rows] for name, values in fields(record).items() if values is not None}
    return dataclasses.replace(record, **kept)  # type: ignore[type-var]


def digest(*parts: object) -> str:
    """A hash of the content of arrays, dataclasses and plain values."""
    total = hashlib.blake2b(digest_size=16)
    for part in parts:
        if isinstance(part, np.ndarray):
            total.update(f"{part.dtype}{part.shape}".encode() + part.tobytes())
        elif dataclasses.is_dataclass(part):
            total.update(digest(*compared(part)).encode())
        else:
            total.update(repr(part).encode() + b"\0")
    return total.hexdigest()


def compared(record: Any) -> Iterator[Any]:
    """A field left at a default of None does not count, so a new one changes no stored digest."""
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if field.compare and field.default is not None:
            yield value
        elif field.compare and value is not None:
            yield from (field.name, value)
