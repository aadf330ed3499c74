"""Load curtailment in a meshed city grid, as a Gymnasium env. Importing it registers the ids.

Attributes:
    SEEDS: Maps `"train"`, `"validation"` and `"test"` to disjoint ranges of episode seeds, for
        `reset(seed=...)`. Every seed below a billion is for training.
    CITY_SEEDS: Maps the same three names to disjoint ranges of grid seeds, for the setting
        `grid_seed`. The default city, 0, is for training.
    COST_BUDGETS: For constrained RL, maps an env id to the most that an episode's `info["cost"]`
        may sum to, on average over episodes. The unit is hours times per-unit overload.
"""

import importlib
from typing import TYPE_CHECKING, Any

import gymnasium

from lsoc_env.base.errors import InputError
from lsoc_env.task.presets import CITY_SEEDS, COST_BUDGETS, ENV_IDS, SEEDS

if TYPE_CHECKING:
    from lsoc_env.demand.readings.reader import read_history
    from lsoc_env.engine.sensitivities import Sensitivities
    from lsoc_env.graph import GridGraph, SupplyGraph
    from lsoc_env.grid.load import load_grid
    from lsoc_env.model.observed import action_masks
    from lsoc_env.model.part import Hour, Part, Resource, StateVariable
    from lsoc_env.model.problem import Problem
    from lsoc_env.part_check import check_part
    from lsoc_env.simulator import Simulator
    from lsoc_env.task.build import make_problem

__all__ = [
    "CITY_SEEDS",
    "COST_BUDGETS",
    "SEEDS",
    "GridGraph",
    "Hour",
    "InputError",
    "Part",
    "Problem",
    "Resource",
    "Sensitivities",
    "Simulator",
    "StateVariable",
    "SupplyGraph",
    "action_masks",
    "check_part",
    "load_grid",
    "make_problem",
    "read_history",
]
__version__ = "0.1.0"

# These load on first use, so that registering the ids costs nothing.
_HOMES = {
    **dict.fromkeys(["Hour", "Part", "Resource", "StateVariable"], "model.part"),
    "GridGraph": "graph",
    "Problem": "model.problem",
    "Sensitivities": "engine.sensitivities",
    "Simulator": "simulator",
    "SupplyGraph": "graph",
    "action_masks": "model.observed",
    "check_part": "part_check",
    "load_grid": "grid.load",
    "make_problem": "task.build",
    "read_history": "demand.readings.reader",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


for _task, _env_id in ENV_IDS.items():
    gymnasium.register(
        _env_id,
        entry_point="lsoc_env.env:LoadCurtailmentEnv",
        vector_entry_point="lsoc_env.vector:LoadCurtailmentVectorEnv",
        kwargs={"task": _task},
    )
