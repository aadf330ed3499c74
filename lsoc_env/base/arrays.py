"""Array conventions: the type alias, read-only records, digests and the kernel compiler."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function, **more: Any) -> Function:
    """Compile with Numba, cached on disk and free of the GIL.

    A kernel calls only `inlined` functions of its own file: Numba's cache misses changes in others.
    """
    import numba

    fast = {"contract", "reassoc", "nnan", "nsz"}  # input is checked for NaN when it is read
    options = {"cache": True, "nogil": True, "error_model": "numpy"}
    return cast(Function, numba.njit(fastmath=fast, **options, **more)(function))


def inlined(function: Function) -> Function:
    """A part of kernels. Compiled apart, it would round differently when loaded from the cache."""
    return kernel(function, inline="always")


def writable(*arrays: Array) -> Any:
    """Copies to hand to a kernel at every step: Numba is slower to accept read-only arrays."""
    return tuple(array.copy() for array in arrays)


class Record:
    """Base of frozen dataclasses whose arrays are read-only copies.

    A pickle holds the fields alone, so that cached properties never travel with it.
    """

    def __post_init__(self) -> None:
        for name, value in fields(self).items():
            if isinstance(value, np.ndarray):
                frozen = np.array(value, order="C")
                frozen.flags.writeable = False
                object.__setattr__(self, name, frozen)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(fields(self).values())

    def __deepcopy__(self, memo: dict[int, Any]) -> "Record":
        return self


def fields(record: Any) -> dict[str, Any]:
    """A dataclass's fields by name, without the deep copy of `dataclasses.asdict`."""
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def digest(*parts: object) -> str:
    """A hash of the content of arrays, dataclasses and plain values."""
    total = hashlib.blake2b(digest_size=16)
    for part in parts:
        if isinstance(part, np.ndarray):
            total.update(f"{part.dtype}{part.shape}".encode() + part.tobytes())
        elif dataclasses.is_dataclass(part):
            compared = [field.name for field in dataclasses.fields(part) if field.compare]
            total.update(digest(*(getattr(part, name) for name in compared)).encode())
        else:
            total.update(repr(part).encode() + b"\0")
    return total.hexdigest()
