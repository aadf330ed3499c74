"""The choices of an action, as docs/event.md lists them, and what to do if one is not allowed."""

import multiprocessing

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import listing, warn_once
from lsoc_env.model import batteries, generators, solar, vehicles
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import State, action_masks

PUT_OFF, SOLAR_OFF = vehicles.PUT_OFF, solar.OFF
DISCHARGE, CHARGE = batteries.DISCHARGE, batteries.CHARGE
RUN, FIRST_SITE, DEPOT = generators.RUN, generators.FIRST_SITE, generators.DEPOT
KINDS = ("contracts", "vehicles", "solar", "batteries", "generators")


def known_slices(problem: Problem) -> dict[str, slice]:
    """`problem.action_slices` without the kinds that a user has added, which stay idle."""
    return {kind: entries for kind, entries in problem.action_slices.items() if kind in KINDS}


def known_entries(problem: Problem) -> slice:
    """Those of all the known kinds, which come first."""
    return slice(max(entries.stop for entries in known_slices(problem).values()))


def warn_of_idle(problem: Problem) -> None:
    """Say so once, and leave it to the main process."""
    idle = [kind for kind in problem.action_slices if kind not in KINDS]
    if idle and multiprocessing.parent_process() is None:
        warn_once(f"the built-in policies do not know {listing(idle)}, and leave those idle")


def first_allowed(problem: Problem, masks: Array, *wishes: Array) -> Array:
    """(envs, entries): the first of each entry's `wishes` that the masks allow, or else the lowest.

    A wish is (entries,) or (envs, entries). Only a contract can be barred from choice 0.
    """
    n_choices = problem.n_choices
    lowest = [np.minimum(level, n_choices - 1) for level in range(problem.contracts.n_levels.max())]
    first, env = n_choices.cumsum() - n_choices, np.arange(len(masks))[:, None]
    action = np.zeros((len(masks), len(n_choices)), np.int64)
    for choice in reversed([*wishes, *lowest]):
        np.copyto(action, choice, where=masks[env, first + choice])
    return action


def with_idle(problem: Problem, leading: Array) -> Array:
    """(..., entries) from the choices of the first entries, with 0 for all others."""
    action = np.zeros((*leading.shape[:-1], len(problem.n_choices)), np.int64)
    action[..., : leading.shape[-1]] = leading
    return action


def within_rules(problem: Problem, state: State, wanted: Array) -> Array:
    """(envs, entries) for the `wanted` first entries. A contract falls back on its last notice."""
    wishes = with_idle(problem, wanted), with_idle(problem, state.notified[:, -1])
    return first_allowed(problem, action_masks(problem, state), *wishes)
