"""From the network's outputs to actions. It needs NumPy alone."""

from collections.abc import Mapping

import numpy as np

from lsoc_env import Problem, action_masks
from policies.choices import (
    CHARGE,
    DISCHARGE,
    FIRST_SITE,
    PUT_OFF,
    RUN,
    first_allowed,
    known_slices,
    with_idle,
)
from policies.learned.hindsight import network
from policies.learned.hindsight.features import Features, Inputs
from policies.policy import Array, Batched, Observations, ReadsState

# A site looks better while no generator relieves it, and one on the road can answer no failure.
TRUST, TRIP_USD_PER_KW = 1.0, 6.0


class HindsightPolicy(Batched, ReadsState):
    """Each unit acts where its logit is above 0. Solar stays at full power."""

    def __init__(self, problem: Problem, weights: Mapping[str, Array]) -> None:
        self.features, self.weights = Features(problem), weights
        self._problem = problem

    def act_batch(self, observations: Observations) -> Array:
        return self.actions(observations, self.outputs(self.features(observations)[0]))

    def outputs(self, inputs: Inputs) -> Array:
        """(batch, controlled loads, outputs)."""
        return network.forward(self.weights, self.features.graph.supply, inputs).swapaxes(0, 1)

    def actions(self, seen: Observations, outputs: Array) -> Array:
        """What the masks bar gives way to 0, and for a contract to the level that it has."""
        problem, masks = self._problem, action_masks(self._problem, seen)
        wanted = np.zeros((len(masks), len(problem.n_choices)), np.int64)
        for kind, entries in known_slices(problem).items():
            if kind != "solar":
                at_units = outputs[:, self.features.at[kind]]
                wanted[:, entries] = getattr(self, f"_{kind}")(seen, at_units)
        last = seen["notified"][:, -len(problem.contracts.load) :]
        level = np.abs(last[..., None] - problem.contracts.levels).argmin(-1)
        return first_allowed(problem, masks, wanted, with_idle(problem, level))

    def _contracts(self, seen: Observations, outputs: Array) -> Array:
        """To the highest level, or not at all."""
        contracts = self._problem.contracts
        hours_left = seen.get("hours_left", np.array(np.inf))
        start = outputs[..., network.START] * network.between(network.START_KNOTS, hours_left)
        go_on = outputs[..., network.GO_ON] * network.between(network.GO_ON_KNOTS, hours_left)
        is_curtailing = seen["notified"][:, -len(contracts.load) :] > 0
        logit = np.where(is_curtailing, go_on.sum(-1), start.sum(-1))
        in_time = seen["hour"] + contracts.notice_hours < self._problem.hours
        return np.asarray(((logit > 0) & in_time) * (contracts.n_levels - 1))

    def _vehicles(self, seen: Observations, outputs: Array) -> Array:
        return (outputs[..., network.PUT_OFF] > 0) * PUT_OFF

    def _batteries(self, seen: Observations, outputs: Array) -> Array:
        knots, charge = np.linspace(0, 1, network.CHARGE_STEPS + 1), seen["charge"]
        discharging = (outputs[..., network.DISCHARGE] * network.between(knots[1:], charge)).sum(-1)
        charging = (outputs[..., network.CHARGE] * network.between(knots[:-1], charge)).sum(-1)
        return np.where((discharging > 0) & (charge > 0), DISCHARGE, (charging > 0) * CHARGE)

    def _generators(self, seen: Observations, outputs: Array) -> Array:
        """The worst placed is paired with the best free site, the next with the next, and so on.

        It goes if  TRUST · after[goal] − TRIP_USD_PER_KW > during[here] + after[here].
        """
        # One more site, with no value, is the depot: the index −1 reaches it.
        during, after = (
            np.pad(np.exp(logarithm), [(0, 0), (0, 1)])
            for logarithm in np.moveaxis(outputs[..., network.SITE].clip(max=20), -1, 0)
        )
        site, env = seen["generator_site"].astype(np.int64), np.arange(len(after))[:, None]
        of_staying = np.where(seen["travel_left"] > 0, np.inf, (during + after)[env, site])
        of_going = TRUST * after - TRIP_USD_PER_KW
        of_going[env, site] = of_going[:, -1] = -np.inf  # taken, or the depot
        rank = of_staying.argsort(1, kind="stable").argsort(1).clip(max=after.shape[1] - 1)
        goal = (-of_going).argsort(1, kind="stable")[env, rank]
        runs = outputs[env, site, network.RUN] > 0
        return np.where(of_going[env, goal] > of_staying, FIRST_SITE + goal, runs * RUN)
