"""Telling whether a task and its cities are still those on which a suite was frozen.

A digest would differ between machines, which round differently. So a city is summed up in a few
numbers, and those are compared within a tolerance.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from experiments.scoring.episodes import City
from experiments.scoring.scenarios import of_seeds
from lsoc_env.base.arrays import Array
from lsoc_env.base.identity import checksum

TOLERANCE = 1e-5  # relative. Single precision rounds a hundred times finer.


def fingerprint(city: City) -> dict[str, float]:
    """A checksum for the grid, the demand, the hazards, each resource and the episodes' chance."""
    problem, grid = city.problem, city.problem.grid
    arrays = {
        "branches": [grid.branches.start, grid.branches.end],
        "impedances": [grid.branches.r, grid.branches.x],
        "ratings": [problem.rating_kva],
        "loads": [grid.loads.bus],
        "power factors": [grid.loads.power_factor],
        "demand": [problem.demand.forecast_kva],
        "hazards": [problem.failures.hazard],
        "contracts": [problem.contracts.load],
    }
    for resource in problem.resources:
        arrays |= {f"sites of {resource.kind}": [resource.load], resource.kind: [resource.kw]}
    if city.seeds:
        draws = of_seeds(problem, city.seeds[:1])
        arrays["random draws"] = [draws[name] for name in sorted(draws.dtype.names or ())]
    return {name: _checksum(parts) for name, parts in arrays.items()}


def _checksum(parts: list[Array]) -> float:
    return float(f"{checksum(np.concatenate([np.ravel(part) for part in parts])):.9g}")


def changes(frozen: Mapping[str, Any], now: Any) -> Iterator[str]:
    """The dotted keys whose values differ. A key that a later release has added does not count."""
    for key, value in frozen.items():
        found = now.get(key) if isinstance(now, Mapping) else None
        if isinstance(value, Mapping) and value:
            yield from (f"{key}.{inner}" for inner in changes(value, found))
        elif isinstance(value, float) and isinstance(found, float):
            yield from [key] * (not math.isclose(value, found, rel_tol=TOLERANCE))
        elif value != found:
            yield key
