"""Making a policy from its name or its file."""

import os
from pathlib import Path
from typing import Any

from lsoc_env.base.errors import InputError, require, unknown
from lsoc_env.base.settings import Settings
from lsoc_env.base.storage import read_json
from lsoc_env.base.user_code import load_module
from lsoc_env.model.problem import Problem
from policies.choices import warn_of_idle
from policies.event.blind import Schedule, SparseRandom
from policies.event.heat_rule import HeatRule
from policies.event.mpc import ModelPredictive
from policies.event.rule import Rule
from policies.event.sla import ExpectedCostLookahead
from policies.learned.hindsight.policy import HindsightPolicy
from policies.learned.hindsight.weights import SHIPPED, is_hindsight_model, read_weights
from policies.options import (
    Calibrated,
    HeatRuleOptions,
    Lookahead,
    Predictive,
    RandomOptions,
    Rolling,
    SavedModel,
    ScheduleOptions,
    Shipped,
    Stochastic,
    Thresholds,
)
from policies.paper.base import base
from policies.paper.calibration import calibrate
from policies.paper.rolling import RollingHorizon
from policies.paper.sla import TwoStageLookahead
from policies.policy import Policy, no_curtailment
from policies.rollout import as_policy_error

FORMAT_VERSION = 1  # of a policy's .json
OPTIONS: dict[str, type[Settings]] = {
    "none": Lookahead,  # these two take the common options, and need none of them
    "base": Lookahead,
    "random": RandomOptions,
    "schedule": ScheduleOptions,
    "rule": Thresholds,
    "heat-rule": HeatRuleOptions,
    "rh": Rolling,
    "cfa": Calibrated,
    "vfa": Calibrated,
    "mpc": Predictive,
    "sla": Stochastic,
    "learned": Shipped,
}
# Those of them that have `act_batch`.
BATCHED = ("none", "base", "random", "schedule", "heat-rule", "learned")


def make(name: str | os.PathLike[str], problem: Problem, **options: Any) -> Policy:
    """Build a policy, calibrating it where needed.

    Args:
        name: `none`, `base`, `random`, `schedule`, `rule`, `heat-rule`, `rh`, `cfa`, `vfa`, `mpc`,
            `sla` or `learned`; the `.zip` that `lsoc train` saved, or the `.json` of `lsoc tune`;
            or `file.py:factory`, where `factory(problem, **options)` returns a policy.
        problem: As in `env.unwrapped.problem`.
        options: `solver` (`scip`, `highs` or `cp-sat`), and the others in docs/policies.md.

    Returns:
        A `Policy` for that Problem.
    """
    name, options = resolve(os.fspath(name), options)
    parsed = check(name, options)
    if name in OPTIONS and name != "none":
        warn_of_idle(problem)
    if name in ("none", "base"):
        return base(problem) if name == "base" else no_curtailment(problem)
    if isinstance(parsed, RandomOptions):
        return SparseRandom(problem, parsed)
    if isinstance(parsed, ScheduleOptions):
        return Schedule(problem, parsed)
    if isinstance(parsed, Thresholds):
        return Rule(problem, parsed)
    if isinstance(parsed, HeatRuleOptions):
        return HeatRule(problem, parsed)
    if isinstance(parsed, Stochastic):
        algorithm = TwoStageLookahead if problem.is_plain else ExpectedCostLookahead
        return algorithm(problem, parsed)
    if isinstance(parsed, Predictive):
        return ModelPredictive(problem, parsed)
    if isinstance(parsed, Calibrated):
        return calibrate(name, problem, parsed).policy(problem, parsed)
    if isinstance(parsed, Rolling):
        return RollingHorizon(problem, parsed)
    if isinstance(parsed, Shipped):
        return HindsightPolicy(problem, read_weights(SHIPPED / f"seed{parsed.training_seed}.zip"))
    if isinstance(parsed, SavedModel):
        return _from_model(Path(name), problem, parsed)
    return _from_factory(name, problem, options)


def resolve(name: str, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """A .json file stands for a built-in policy with options, which the given ones override."""
    if not name.endswith(".json"):
        return name, options
    content = read_json(Path(name), FORMAT_VERSION)
    kind, stored = str(content.get("policy")), content.get("options", {})
    if kind not in OPTIONS:
        raise InputError(f"{name}: {unknown('policy', kind, OPTIONS)}")
    OPTIONS[kind].parse(stored, f"{name}, options")
    return kind, stored | options


def with_common(name: str, **options: Any) -> dict[str, Any]:
    """Those of the options meant for every policy that this one takes."""
    takes = OPTIONS[name].model_fields if name in OPTIONS else ()
    return {key: value for key, value in options.items() if key in takes}


def check(name: str, options: dict[str, Any]) -> Settings | None:
    """Refuse an unknown name or option, or an absent file, before any work is done."""
    if name in OPTIONS:
        return OPTIONS[name].parse(options, name)
    if not name.endswith(".zip") and ".py:" not in name:
        raise InputError(
            f"{unknown('policy', name, OPTIONS)}, a model.zip, a rule.json, or file.py:factory"
        )
    path = Path(name if name.endswith(".zip") else name.rpartition(":")[0])
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    return SavedModel.parse(options, name) if name.endswith(".zip") else None


def _from_model(path: Path, problem: Problem, options: SavedModel) -> Policy:
    if is_hindsight_model(path):
        if options.sample or options.vecnormalize:
            raise InputError(f"{path}: its network does not sample, and takes no statistics")
        return HindsightPolicy(problem, read_weights(path))
    require("sb3_contrib", "rl")
    from policies.learned.saved import load_policy

    return load_policy(path, problem, options)


def _from_factory(name: str, problem: Problem, options: dict[str, Any]) -> Any:
    file, _, factory = name.rpartition(":")
    with as_policy_error("on building"):
        return getattr(load_module(file), factory)(problem, **options)


def from_object(given: Any, problem: Problem) -> Any:
    """A policy from a factory, from a stable-baselines3 model, or from itself."""
    if hasattr(given, "act") and not isinstance(given, type):
        return given
    with as_policy_error("on building"):
        if hasattr(given, "get_vec_normalize_env"):
            require("sb3_contrib", "rl")
            from policies.learned.sb3_models import Sb3Policy

            return Sb3Policy(given, problem, given.get_vec_normalize_env())
        return given(problem)
