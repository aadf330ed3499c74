"""`rule`: thresholds on sensitivity-weighted overload, for every resource. Not in the paper."""

from typing import Any

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.threads import one_blas_thread
from lsoc_env.engine.flows import Flows
from lsoc_env.engine.outages import Rows
from lsoc_env.model import batteries, generators, solar, vehicles
from lsoc_env.model.observed import observed_state
from lsoc_env.model.part import NamedArrays
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import Observation, State
from lsoc_env.valuation.currents import along_axis, for_customers
from lsoc_env.valuation.flow_factors import TransposedPtdf, directed
from policies.choices import known_slices, with_idle, within_rules
from policies.lookahead.forecast import expected_scenario
from policies.options import Thresholds
from policies.policy import ReadsState

SITE_HOURS = range(0, 18, 3)  # after its arrival, by which a generator's site is judged
WITHOUT_HEAT: dict[str, Any] = {"width": 0.2, "curtail": 0.15}  # untuned: any overload costs there
_FIRST = np.zeros(1, np.int64)


class Rule(ReadsState):
    """Acts where a load's relief factor passes a threshold.

    That is the share of a kW less at load l that comes off overloaded edges e:

        relief[l] = Σ_e severity[e] · ∂|flow[e]| / ∂load[l]
        severity[e] = clip((|flow[e]| / limit[e] − start) / width, 0, 1)

    `start` is 1 for cables, and for transformers that store no heat. The flows are those of the
    expected demand under the present outages, if nothing is done. A load that is cut off has a
    factor of 0 for its contract, and of 1 for the units that can supply it. In AC the flows are
    currents, and a contract's factor includes the kvar that goes with its kW.
    """

    def __init__(self, problem: Problem, options: Thresholds) -> None:
        if not problem.heat:
            options = Thresholds(**WITHOUT_HEAT | options.model_dump(exclude_unset=True))
        self._problem, self._options, radial = problem, options, problem.network.radial
        self._flows = Flows(problem, 1)
        self._ptdf = TransposedPtdf(problem)
        self._limit_kw = problem.costs.free_kw.copy()
        # Cables, and transformers that have no heat to store, are at risk from their rating on.
        self._start = np.ones(len(radial.parent))
        if problem.heat:
            n_transformers = len(radial.transformers)
            self._start[:n_transformers] = options.start
            self._limit_kw[:n_transformers] = problem.heat.rating_kw
        contracts = problem.contracts
        self._until = contracts.notice_hours + contracts.dwell_hours[:, 1]
        ahead = set(range(self._until.max()))
        if problem.generators:
            ahead |= {problem.generators.travel_hours + hour for hour in SITE_HOURS}
        self._ahead = np.array(sorted(ahead))

    def reset(self) -> None:
        pass

    def act(self, observation: Observation) -> Array:
        problem, state = self._problem, observed_state(self._problem, observation)
        ahead = self._ahead[self._ahead < problem.hours - state.hour[0]]
        with one_blas_thread:
            relief, cautious = self._relief(state, ahead)
        wanted = with_idle(problem, self._levels(relief, ahead))
        part_state, served = problem.named(state.part_state), self._flows.outages.served[0]
        relief, cautious = relief.real, cautious.real
        relief[:, ~served] = 1
        for kind, entries in known_slices(problem).items():
            if kind != "contracts" and kind not in self._options.without:
                choose, load = getattr(self, f"_{kind}"), getattr(problem, kind).load
                wanted[entries] = choose(relief[:, load], cautious[load], ahead, part_state)
        return np.asarray(within_rules(problem, state, wanted)[0])

    def _relief(self, state: State, ahead: Array) -> tuple[Array, Array]:
        """The factors (hours ahead, loads); and cautious ones for now, at `start` − `margin`."""
        problem, flows, options = self._problem, self._flows, self._options
        kva = expected_scenario(problem, state, ahead[-1] + 1).demand_kva[ahead]
        flows.outages.update(_FIRST, state.out)
        port_flow = flows.of_loads(Rows.of(_FIRST, len(ahead)), problem.network.net_load(kva))
        flow_kw, axis = along_axis(problem.network.edge_flows(port_flow)[[*range(len(ahead)), 0]])
        over = np.abs(flow_kw) / self._limit_kw - self._start
        over[-1] += options.margin
        severity = (over / options.width).clip(0, 1) * (flow_kw != 0)
        rows, per_kw = Rows.of(_FIRST, len(severity)), directed(severity, flow_kw)
        relief = np.zeros((len(severity), len(problem.margin)), axis.dtype)
        relief[:, problem.controlled] = self._ptdf.at_loads(flows, rows, per_kw, axis)
        relief *= flows.outages.served
        return relief[:-1], relief[-1]

    def _levels(self, relief: Array, ahead: Array) -> Array:
        """By the mean relief factor over the dwell period that a notice would begin."""
        contracts, options = self._problem.contracts, self._options
        within = (contracts.notice_hours <= ahead[:, None]) & (ahead[:, None] < self._until)
        of_demand = for_customers(self._problem, relief[:, self._problem.controlled])
        mean = (of_demand * within).sum(0) / within.sum(0).clip(min=1)
        levels = np.where(
            mean > options.curtail_deep, contracts.n_levels - 1, mean > options.curtail
        )
        return levels * ("contracts" not in options.without)

    def _vehicles(
        self, relief: Array, cautious: Array, ahead: Array, part_state: NamedArrays
    ) -> Array:
        return (cautious > self._options.put_off) * vehicles.PUT_OFF

    def _solar(
        self, relief: Array, cautious: Array, ahead: Array, part_state: NamedArrays
    ) -> Array:
        return (relief[0] < -self._options.discharge) * solar.OFF

    def _batteries(
        self, relief: Array, cautious: Array, ahead: Array, part_state: NamedArrays
    ) -> Array:
        charges = (cautious < self._options.charge) * batteries.CHARGE
        return np.where(relief[0] > self._options.discharge, batteries.DISCHARGE, charges)

    def _generators(
        self, relief: Array, cautious: Array, ahead: Array, part_state: NamedArrays
    ) -> Array:
        """The worst placed goes to the best free site, if that is better by `move`; and so on."""
        assert self._problem.generators is not None
        site, options = part_state["generator_site"][0].astype(int), self._options
        action = (relief[0, site] > options.run) * generators.RUN
        later = np.isin(ahead - self._problem.generators.travel_hours, SITE_HOURS)
        value = np.append(relief[later].sum(0) / len(SITE_HOURS), 0)  # the last is the depot's
        ranked, taken = np.argsort(-value[:-1], kind="stable").tolist(), set(site.tolist())
        free = [s for s in ranked if s not in taken]
        parked = [
            g for g in np.argsort(value[site], kind="stable") if not part_state["travel_left"][0, g]
        ]
        for unit, best in zip(parked, free, strict=False):
            if value[best] > value[site[unit]] + options.move:
                action[unit] = generators.FIRST_SITE + best
        return np.asarray(action)
