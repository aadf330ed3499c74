"""The look-ahead with the flows substituted out.

For given outages every flow is linear in the curtailment levels x. So F of a scenario is

    constant + Σ slope · x − Σ weight · [excess − Σ effect · x]⁺

with one *hinge* [·]⁺ for each rating that the choices can put on either side of its flow.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lsoc_env.base.arrays import Array
from policies.lookahead.contracts import Choices
from policies.lookahead.risk import risk_weights


class Hinges(NamedTuple):
    scenario: Array  # (hinges,)
    hour: Array  # (hinges,)
    excess_kw: Array  # (hinges,) over the threshold, with no curtailment
    weight: Array  # (hinges,) cost per kW
    effect_kw: sparse.csc_array  # (hinges, loads) relief at level 1

    def take(self, hinges: Array) -> "Hinges":
        return Hinges(*(column[hinges] for column in self))


@dataclass(frozen=True)
class Model:
    """Maximise (1 − risk) · mean + risk · CVaR of F over the scenarios.

    A plan is an array (loads, branches, hours) of level indices. Each scenario follows one branch.
    """

    choices: Choices
    probability: Array  # (scenarios,)
    branch: Array  # (scenarios,)
    constant: Array  # (scenarios,)
    slope: Array  # (loads, scenarios, hours)
    hinges: Hinges
    risk: float = 0.0
    tail: float = 0.1  # the share of worst scenarios that CVaR averages

    def idle_plan(self) -> Array:
        """No further notices."""
        return np.repeat(self.choices.known[:, None], self.branch.max() + 1, axis=1)

    def hinge_kw(self, rising: Array, falling: Array) -> Array:
        """Each hinge's argument, with levels (loads, branches, hours) by the sign of the effect."""
        hinges, effect = self.hinges, self.hinges.effect_kw
        load = np.repeat(np.arange(effect.shape[1]), np.diff(effect.indptr))
        _, n_branches, hours = rising.shape
        of_hinge = self.branch[hinges.scenario] * hours + hinges.hour
        cell = load * n_branches * hours + of_hinge[effect.indices]
        level = rising.ravel()[cell]
        if falling is not rising:
            level = np.where(effect.data > 0, level, falling.ravel()[cell])
        relief = np.bincount(effect.indices, effect.data * level, len(hinges.hour))
        return np.asarray(hinges.excess_kw - relief)

    def outcomes(self, plan: Array) -> Array:
        """F in each scenario."""
        levels = self.choices.fractions(plan)
        cost = self.hinges.weight * self.hinge_kw(levels, levels).clip(min=0)
        linear = (self.slope * levels[:, self.branch]).sum(axis=(0, 2))
        return self.constant + linear - np.bincount(self.hinges.scenario, cost, len(linear))

    def risk_weights(self, outcomes: Array) -> Array:
        """The weights (scenarios,) under which the objective is a plain average of `outcomes`."""
        return risk_weights(outcomes, self.probability, self.risk, self.tail)

    def objective(self, plan: Array) -> float:
        outcomes = self.outcomes(plan)
        return float(self.risk_weights(outcomes) @ outcomes)
