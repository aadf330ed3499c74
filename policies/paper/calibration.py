"""Calibrating CFA and VFA by closed-loop simulation."""

import importlib.metadata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.cache import on_disk, source_digest
from lsoc_env.model.draws import draw_episode
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import State
from policies.lookahead.contracts import Choices
from policies.lookahead.forecast import expected_scenario
from policies.options import Calibrated, Rolling
from policies.paper.build import build_model
from policies.paper.rolling import RollingHorizon
from policies.paper.views import primary_view
from policies.rollout import play

ITERATIONS = {"cfa": 100, "vfa": 50}  # the paper's
CALIBRATION_STREAM = 20  # second word of the random seed; evaluation uses others
WARM_WEIGHT = 0.5  # a warm start's table counts as at most this share of a cold start's iterations


class Calibration(NamedTuple):
    kind: str  # "cfa" or "vfa"
    table: Array  # (hours, curtailable) mean levels for CFA, marginal values for VFA
    iterations: int  # behind the table, those of earlier starts included
    change: Array  # (iterations of this start,) mean |change| of the table, over its mean size

    def policy(self, problem: Problem, options: Rolling) -> RollingHorizon:
        if self.kind == "cfa":
            return RollingHorizon(problem, options, forced=problem.contracts.nearest(self.table))
        return RollingHorizon(problem, options, values=self.table)


def calibrate(
    kind: str, problem: Problem, options: Calibrated, start: Calibration | None = None
) -> Calibration:
    """A cold start, or a warm one from `start`. The result is cached on disk."""
    key = (solver_key(), kind, problem.fresh_key(), options, *(start or ()))
    stored = on_disk("calibrations", key, lambda: _iterate(kind, problem, options, start)._asdict())
    return Calibration(kind, stored["table"], int(stored["iterations"]), stored["change"])


def solver_key() -> tuple[str, str]:
    """What a decision depends on, besides the Problem and the options."""
    return source_digest(Path(__file__).parents[1]), importlib.metadata.version("ortools")


def _iterate(
    kind: str, problem: Problem, options: Calibrated, start: Calibration | None
) -> Calibration:
    """Equation (14): table += (seen − table) / n, after the n-th simulated episode.

    `seen` holds the episode's levels for CFA, and its `marginal_values` for VFA. A warm start's
    table counts as `weight` episodes.
    """
    table = start.table if start else np.zeros((problem.hours, len(problem.contracts)))
    before = start.iterations if start else 0
    weight = min(before, WARM_WEIGHT * ITERATIONS[kind])
    count = options.iterations or ITERATIONS[kind] // (5 if start else 1)
    changes = []
    for iteration in range(count):
        rng = np.random.default_rng([options.seed, CALIBRATION_STREAM, before + iteration])
        policy = RollingHorizon(problem, options, values=table if kind == "vfa" else None)
        steps = list(play(problem, policy, draw_episode(problem, rng)))
        seen = [step.outcome.levels[0] for step in steps]
        if kind == "vfa":
            seen = [marginal_values(policy.problem, s.state, s.outcome.levels[0]) for s in steps]
        change = (np.array(seen) - table) / (weight + iteration + 1)
        table = table + change
        changes.append(np.abs(change).mean() / max(np.abs(table).mean(), 1e-12))
    return Calibration(kind, table, before + count, np.array(changes))


def marginal_values(problem: Problem, state: State, levels: Array) -> Array:
    """Equation (13) for all loads at once, about the `levels` (curtailable,) in force.

    A load moves one level in this hour alone, up or down, whichever changes F more. No other
    hour and no dwell clock changes with it, so the re-solve is this one-hour difference:

        value = (F(level + step) − F(level)) / step · the load's highest level
    """
    contracts = problem.contracts
    choices = Choices.of(contracts, state, 1)
    unbound = choices._replace(free_from=0 * choices.free_from)
    scenario = expected_scenario(problem, state, 1)
    model = build_model(problem, primary_view, unbound, [scenario], np.zeros(1, int))
    now = levels[:, None, None]
    entries = model.hinges.effect_kw.tocoo()
    hinge_kw, weight = model.hinge_kw(now, now)[entries.row], model.hinges.weight[entries.row]

    index = contracts.nearest(levels)
    moved = np.array([index + 1, index - 1]).clip(0, contracts.n_levels - 1)
    steps = contracts.fractions(moved) - levels
    gains = steps * model.slope[:, 0, 0]
    for gain, step in zip(gains, steps, strict=True):
        after = (hinge_kw - entries.data * step[entries.col]).clip(min=0)
        gain += np.bincount(entries.col, weight * (hinge_kw.clip(min=0) - after), len(levels))
    larger = np.where(steps == 0, -1, np.abs(gains)).argmax(0), np.arange(len(levels))
    return np.asarray(gains[larger] * contracts.levels[:, -1] / steps[larger])
