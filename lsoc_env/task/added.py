"""From the setting `parts` to a Problem: building each part, and checking what it declares."""

import copy
import difflib
import math
import os
import pickle
from dataclasses import replace
from typing import Any

import numpy as np

from lsoc_env.base.arrays import frozen
from lsoc_env.base.errors import InputError, listing, unknown
from lsoc_env.base.user_code import UserObject, load_module
from lsoc_env.engine.ledger import COMMON
from lsoc_env.model.added import Added, AddedResource, as_part_error
from lsoc_env.model.observed import DERIVED
from lsoc_env.model.part import Part, Resource, StateVariable
from lsoc_env.model.problem import Problem

METHODS = (
    "start",
    "observe",
    "change_loads",
    "after_flows",
    "after_failures",
    "prices",
    "owed_kwh",
)
# These have a meaning to the engine, the baselines, the graphs or the results in any task.
TAKEN = {
    "kind": "contracts vehicles solar batteries generators",
    "state variable": (
        "hour day feeders_out notified locked error_factors loading loading_before_shedding oil "
        "hot_spot voltage heat_wave ambient demand_factor susceptibility hours_out hours_left "
        "rebound_due_kwh owed_kwh cloud charge generator_site travel_left load forecast kv rating "
        "curtailable is_site is_source log_reactance action_mask " + " ".join(DERIVED)
    ),
    "tally": (
        "overheated_kwh owed_at_end_kwh levels rejected cost revenue penalty lost_kw unit_rewards "
        "site_rewards final_obs final_info action_mask F F_raw curt_pct transf_over_pct "
        "cable_over_pct overload experiment protocol policy scenario episode seed grid_seed city "
        "probability weight stratum failures format_version " + " ".join(COMMON)
    ),
}


def with_added(problem: Problem, factory: Any) -> Problem:
    """`factory` makes a Part from the Problem; or it names one that does, or is a Part."""
    with as_part_error(_name_of(factory), "on building"):
        part = copy.copy(factory if isinstance(factory, Part) else _built(factory, problem))
        if not isinstance(part, Part):
            raise InputError(f"its factory must return an lsoc_env.Part, not {type(part).__name__}")
        for name, value in vars(part).items():  # envs, threads and policies all share them
            if isinstance(value, np.ndarray):
                vars(part)[name] = frozen(value.copy())
    with as_part_error(type(part).__name__, "as it is declared"):
        _check_methods(part)
        _check_names(problem, part)
        for name, variable in part.state_variables().items():
            _check_variable(problem, name, variable)
        _check_draws_and_prices(problem, part)
        if isinstance(part, Resource):
            _check_units(problem, part)
        added = (AddedResource if isinstance(part, Resource) else Added)(UserObject(part))
        pickle.dumps(added)  # a part that cannot reach a worker fails here, under its name
    notes = problem.notes
    if added.prices() and not problem.dollars:
        notes += (f"warning: the prices of {added.label} have no effect unless dollars is on",)
    return replace(problem, added=(*problem.added, added), notes=notes)


def _name_of(factory: Any) -> str:
    if isinstance(factory, str | os.PathLike | dict):
        return str(factory)
    return str(getattr(factory, "__name__", type(factory).__name__))


def _built(factory: Any, problem: Problem) -> Any:
    """A table names its factory under `part`, and its other keys are that one's keywords."""
    options = dict(factory) if isinstance(factory, dict) else {"part": factory}
    factory = options.pop("part", None)
    if isinstance(factory, str | os.PathLike):
        home, _, name = str(factory).rpartition(":")
        home, name = (home, name) if home and name.isidentifier() else (str(factory), "make")
        factory = getattr(load_module(home), name)
    if not callable(factory):
        raise InputError('give one factory, "file.py:make", or {"part": "file.py:make", ...}')
    return factory(problem, **options)


def _check_methods(part: Part) -> None:
    """One that is misnamed would never be called."""
    known = [name for name in dir(Resource) if not name.startswith("_")]
    base = Resource if isinstance(part, Resource) else Part
    for name in sorted(set(dir(type(part))) - set(dir(base))):
        if name in known:
            raise InputError(f"{name} is for a Resource, and this is a Part")
        if not name.startswith("_") and difflib.get_close_matches(name, known, cutoff=0.85):
            raise InputError(f"{unknown('name', name, known)}; begin one of your own with _")
    if base is Part and all(getattr(type(part), name) is getattr(Part, name) for name in METHODS):
        raise InputError(f"it would do nothing, as it defines none of {listing(METHODS)}")


def _claims(part: Any) -> dict[str, Any]:
    return {
        "kind": [part.kind] if isinstance(part, Resource) else [],
        "state variable": part.state_variables(),
        "tally": part.tallies,
        "draw": part.draws(),
    }


def _check_names(problem: Problem, part: Part) -> None:
    if isinstance(part.tallies, str) or len(set(part.tallies)) < len(part.tallies):
        raise InputError(f"tallies must be a tuple of different names, not {part.tallies!r}")
    for what, names in _claims(part).items():
        owners = dict.fromkeys(TAKEN.get(what, "").split(), "LSOC itself")
        for other in problem.parts:
            if isinstance(other, Added) or what != "draw":  # the built-in draws lie apart
                other = other.part if isinstance(other, Added) else other
                owners |= dict.fromkeys(_claims(other)[what], type(other).__name__)
        for name in names:
            if not str(name).isidentifier() or name.startswith("_") or name.endswith("_usd"):
                raise InputError(f"the {what} {name!r} needs a plain name, such as 'hours_dark'")
            if name in owners:
                raise InputError(f"the {what} {name!r} belongs to {owners[name]}; rename it")


def _check_variable(problem: Problem, name: str, variable: StateVariable) -> None:
    if not isinstance(variable, StateVariable):
        raise InputError(f"the state variable {name!r} must be an lsoc_env.StateVariable")
    size, low, high, of, at, _ = variable
    counts = {
        None: size,
        "load": len(problem.grid.loads.name),
        "feeder": len(problem.grid.feeders.name),
        "transformer": len(problem.network.radial.transformers),
        "bus": len(problem.grid.buses.name),
    }
    if of not in counts:
        raise unknown(f"owner of {name!r}", of, filter(None, counts))
    if at is not None and not (of == "load" and _are_indices(at, 0, counts["load"])):
        raise InputError(f"{name!r}: `at` holds indices of loads, and goes with of='load'")
    if size != (count := counts[of] if at is None else len(at)):
        raise InputError(f"{name!r} has an entry for each {of}, so its size is {count}, not {size}")
    if not _is_count(size) or not -1e38 < low < high < 1e38:
        raise InputError(f"{name!r} needs a size of at least 1, and finite bounds with low < high")


def _check_draws_and_prices(problem: Problem, part: Part) -> None:
    for name, size in part.draws().items():
        if not _is_count(size):
            raise InputError(f"the draw {name!r} needs a count of at least 1, not {size!r}")
    tallies = [*COMMON, *(name for other in (*problem.parts, part) for name in other.tallies)]
    for name, price in part.prices().items():
        if name not in tallies:
            raise unknown("tally", name, tallies)
        kind, usd = price if isinstance(price, tuple | list) and len(price) == 2 else ("", 0)
        is_named = isinstance(kind, str) and kind.isidentifier()
        if not (is_named and np.ndim(usd) == 0 and math.isfinite(usd)):
            raise InputError(f"the price of {name!r} must be like ('carbon', 0.05), not {price!r}")


def _check_units(problem: Problem, part: Resource) -> None:
    n_loads, kw = len(problem.grid.loads.name), np.asarray(part.kw, float)
    if not _is_count(part.n_choices) or not 2 <= part.n_choices <= 30_000:
        raise InputError(f"n_choices must be a whole number of at least 2, not {part.n_choices!r}")
    if not _are_indices(part.load, -1, n_loads):
        raise InputError(
            f"load must be a list with an index from -1 to {n_loads - 1} for each unit"
        )
    if kw.shape != np.shape(part.load) or not (np.isfinite(kw) & (kw >= 0)).all():
        raise InputError(f"kw must hold a size of at least 0 for each of {len(part.load)} units")


def _is_count(value: Any) -> bool:
    return isinstance(value, int | np.integer) and bool(value >= 1)


def _are_indices(values: Any, least: int, count: int) -> bool:
    array = np.asarray(values)
    is_list = array.ndim == 1 and array.size > 0 and array.dtype.kind in "iu"
    return bool(is_list and least <= array.min() and array.max() < count)
