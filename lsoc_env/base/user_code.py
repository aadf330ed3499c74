"""A user's own code: loading it by name, telling its versions apart, and sending it to workers."""

import contextlib
import importlib
import sys
import sysconfig
import weakref
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from lsoc_env.base.arrays import Record, compared, digest

_LIBRARIES = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
_OURS = ("lsoc_env", "policies", "experiments")
_WRAPPED = ("fget", "__func__", "func", "py_func")  # where decorators keep their function
_in_use: "weakref.WeakSet[UserObject]" = weakref.WeakSet()


def load_module(name: str) -> ModuleType:
    """Run a `file.py` anew, or import a module, which may lie in the working folder."""
    path = Path(name).resolve()
    folder = str(path.parent) if name.endswith(".py") else ""
    if folder not in sys.path:  # for the modules there; last, so that they shadow nothing
        sys.path.append(folder)
    if not folder:
        return importlib.import_module(name)
    module = sys.modules[f"lsoc_agent_{path.stem}"] = ModuleType(f"lsoc_agent_{path.stem}")
    module.__file__ = str(path)
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


class UserObject:
    """Holds an object of a user's class, which other processes need not be able to import.

    Attributes:
        key: A digest of its attributes, its class's code, and the user's objects that this names.
        parameters: Its class's name and its attributes, as arrays and plain values.
    """

    def __init__(self, value: Any, key: str | None = None) -> None:
        self.value, self._modules = value, set[str]()
        self.parameters = list(self._leaves(value, {}, with_code=False))
        code = digest(*self._leaves(value, {}, with_code=True))
        self.key = key or code
        _in_use.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return _revived, (self.key, self._pickled)

    @cached_property
    def _pickled(self) -> bytes:
        """With the user's classes and functions themselves, in place of their names."""
        with contextlib.ExitStack() as stack:
            for name in self._modules & sys.modules.keys():
                if name not in cloudpickle.list_registry_pickle_by_value():
                    cloudpickle.register_pickle_by_value(sys.modules[name])
                    stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
            return bytes(cloudpickle.dumps(self.value))

    def _is_users(self, module: str | None) -> bool:
        """Whether it is in the object's own package, or else is not installed."""
        name = module or "__main__"
        package, file = name.partition(".")[0], getattr(sys.modules.get(name), "__file__", None)
        is_own = package == type(self.value).__module__.partition(".")[0]
        is_library = package in sys.stdlib_module_names or str(file).startswith(_LIBRARIES)
        if found := package not in _OURS and (is_own or not is_library):
            self._modules.add(name)
        return found

    def _leaves(self, value: Any, seen: dict[int, Any], with_code: bool) -> Iterator[Any]:
        """The arrays and plain values that make it up."""
        is_array = isinstance(value, np.ndarray) and value.dtype != object
        if is_array or value is None or isinstance(value, int | float | str | bytes | np.generic):
            yield value
        elif isinstance(value, tuple) or id(value) not in seen:
            seen[id(value)] = value
            members = list(self._members(value, with_code))
            yield len(members)
            for member in members:
                yield from self._leaves(member, seen, with_code)

    def _members(self, value: Any, with_code: bool) -> Iterator[Any]:
        if isinstance(value, Mapping):
            yield from value.items()
        elif isinstance(value, list | tuple | np.ndarray | set | frozenset):
            yield from sorted(value, key=repr) if isinstance(value, set | frozenset) else value
        elif isinstance(value, CodeType):
            yield from (value.co_code, value.co_names, value.co_consts)
        elif isinstance(value, type | FunctionType):
            yield value.__qualname__
            if self._is_users(value.__module__) and with_code:
                yield from self._code(value)
        elif isinstance(value, Record):
            yield from (type(value), *compared(value))
        elif isinstance(value, ModuleType):
            yield value.__name__
        else:  # as pickle would take it apart
            yield from (type(value), *(getattr(value, name, None) for name in _WRAPPED))
            with contextlib.suppress(Exception):
                yield getattr(value, "py_func", None) or value.__reduce_ex__(4)[1:3]

    def _code(self, value: Any) -> Iterator[Any]:
        if isinstance(value, type):
            yield value.__bases__
            yield {k: v for k, v in vars(value).items() if callable(v) or not k.startswith("__")}
            return
        yield from (value.__code__, value.__defaults__, value.__kwdefaults__)
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # its variable has no value yet
                yield cell.cell_contents
        names = sorted(_names(value.__code__))
        for found in (value.__globals__[name] for name in names if name in value.__globals__):
            yield found
            if isinstance(found, ModuleType) and self._is_users(found.__name__):
                yield [vars(found).get(name) for name in names]


def _names(code: CodeType) -> set[str]:
    inner = (_names(value) for value in code.co_consts if isinstance(value, CodeType))
    return set(code.co_names).union(*inner)


def _revived(key: str, pickled: bytes) -> UserObject:
    """Unpickling a class where it was defined would rebind its methods, so that is avoided."""
    alike = [held for held in list(_in_use) if held.key == key]
    return alike[0] if alike else UserObject(cloudpickle.loads(pickled), key)
