"""Keeping a user's policy from reaching, by accident, another's score or the cache."""

import contextlib
import dataclasses
import os
import pickle
import zlib
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lsoc_env.base.cache import held_back
from lsoc_env.base.errors import listing
from lsoc_env.base.memo import forget_all
from lsoc_env.flow.network import Network
from lsoc_env.flow.ptdf import SparseSensitivity
from lsoc_env.model.problem import Problem
from policies.rollout import PolicyError


def private_copy(problem: Problem) -> Problem:
    return pickle.loads(pickle.dumps(problem))


@contextlib.contextmanager
def guarded(problem: Problem) -> Iterator[Problem]:
    """Yields a copy for the policy to have. What is cached meanwhile is kept if that is unchanged.

    A Problem's arrays are read-only, but torch, for one, writes to such arrays all the same.
    """
    copy, folder = private_copy(problem), Path.cwd()
    before = dict(_fingerprints(copy, "problem"))
    with held_back() as entries:
        try:
            yield copy
        finally:
            os.chdir(folder)
            after = dict(_fingerprints(copy, "problem"))
            if changed := [name for name, mark in before.items() if after.get(name) != mark]:
                entries.clear()
                forget_all()
                vars(problem).pop("network", None)  # the one thing that copies share
                raise PolicyError(f"by changing {listing(changed, 3)}; work on a copy")


def _fingerprints(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, np.ndarray):
        yield name, (value.shape, zlib.crc32(value.tobytes()))
    elif isinstance(value, int | float | str):
        yield name, value
    elif dataclasses.is_dataclass(value) or isinstance(value, Network | SparseSensitivity):
        for key, member in vars(type(value)).items():
            if isinstance(member, cached_property) and not key.startswith("_"):
                getattr(value, key)
        for key, part in list(vars(value).items()):
            yield from _fingerprints(part, f"{name}.{key}")
