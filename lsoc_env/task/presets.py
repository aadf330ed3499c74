"""The settings behind each env id, and the seeds for training, validation and testing."""

from types import MappingProxyType
from typing import Any

_EVENT = {
    "grid": "event-city",
    "curtailable_share": 0.29,  # as in its own city
    "transfer": True,
    "hours": 72,
    "observe": "physical",
    "demand": {
        "scale": "auto",
        "auto_loading": 1.36,
        "start_hour": 0,
        "days": 5,
        "error": 0.054,
        "persistence": 0.96,
    },
    "contract": {"compliance": 0.75},
    "failures": {"proximity": 0},
    **dict.fromkeys(["weather", "heat", "hazards", "repair", "budget", "rebound", "dollars"], True),
    **dict.fromkeys(["batteries", "vehicles", "solar", "generators"], True),
}
_EVENT_V1 = _EVENT | {
    "version": 1,
    "flow": "ac",
    # The limit on oil keeps hot spots cooler. With this, feeders fail about as often as in v0.
    "heat": {"hazard_per_ageing": 4e-5},
}

PRESETS: dict[str, dict[str, Any]] = {
    "Exp1": {"failures": {"out": ["A"], "sure_failure_hour": 1}},
    "Exp2": {"failures": {"out": ["B"], "sure_failure_hour": 1}},
    "Exp3": {"failures": {"out": ["C"], "sure_failure_hour": 1}},
    "Exp4": {"failures": {"out": ["A"], "at_risk": {"B": 0.5}}},
    "Exp5": {"failures": {"out": ["A"], "at_risk": {"B": 0.999}}},
    "Small": {
        "grid": "small",
        "demand": {"scale": 1.25},
        "failures": {"out": ["A"], "sure_failure_hour": 1},
    },
    "Heatwave": {
        "hours": 24,
        "demand": {"start_hour": 0, "days": 10, "error": 0.05},
        "failures": {"sure_failure_hour": 0, "stress": 0.005},
    },
    "Contracts": {"mixed_contracts": True, "failures": {"out": ["A"], "sure_failure_hour": 1}},
    "Event": _EVENT,
    "EventSmall": _EVENT | {"grid": "event-town"},
    "Event-v1": _EVENT_V1,
    "EventSmall-v1": _EVENT_V1 | {"grid": "event-town"},
}
ENV_IDS = {task: f"lsoc/{task}" + ("" if task.endswith("-v1") else "-v0") for task in PRESETS}

SEEDS = MappingProxyType(
    {
        "train": range(1_000_000_000),
        "validation": range(1_000_000_000, 1_000_010_000),
        "test": range(2_000_000_000, 2_000_010_000),
    }
)

# Grid seeds, for `grid_seed`. The default city, 0, is for training.
CITY_SEEDS = MappingProxyType(
    {"train": range(1000), "validation": range(1000, 1100), "test": range(2000, 2100)}
)

# For constrained RL: the most that an episode's `cost` may sum to, on average over episodes.
COST_BUDGETS = MappingProxyType(
    {"lsoc/Event-v0": 1300.0, "lsoc/Event-v1": 960.0, "lsoc/EventSmall-v1": 140.0}
)
