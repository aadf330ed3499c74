"""Marginal values: what a kW less at a load saves in lost load, penalties and risk of failures.

They are in the reward's unit for a kWh, so in $/kWh on Event. In AC they are complex: the real
part is for a kW, and the imaginary part for a kvar (`valuation/currents.py`).
"""

import numpy as np
from scipy import sparse

from lsoc_env.base.arrays import Array, kernel
from lsoc_env.engine.core import Engine
from lsoc_env.engine.outages import Rows
from lsoc_env.model.hazards import Hazards
from lsoc_env.model.problem import Problem
from lsoc_env.valuation.flow_factors import TransposedPtdf, directed
from lsoc_env.valuation.prices import Prices
from lsoc_env.valuation.scenarios import Trajectories
from lsoc_env.valuation.thermal import oil_limit_c, thermal_path

NEGLIGIBLE = 0.02  # of the price of shedding. Dropping such costs leaves few edges to trace back.
COOL_C = 115  # a hot spot that stays under this adds next to no risk
LOADINGS = np.linspace(0, 3, 31)


class MarginalValues:
    """In the methods, `failure_costs` (feeders,) are what a failure of each would cost in all."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.prices = problem, Prices.of(problem)
        self._ptdf = TransposedPtdf(problem)
        self._negligible = NEGLIGIBLE * np.abs(self.prices.shed).mean()
        self._cool_loading = _cool_loading(problem)
        costs = problem.costs
        steps = np.arange(len(costs.edge))
        self._steps_to_edges = sparse.csr_array(
            (np.ones(len(steps)), (steps, costs.edge)), (len(steps), len(costs.loss))
        )

    def along(self, engine: Engine, scenarios: Trajectories, failure_costs: Array) -> Array:
        """The marginal values (scenarios, hours, controlled) at the scenarios' own flows."""
        per_kw = self.of_edges(scenarios, scenarios.flow_kw, failure_costs)
        return self.of_loads(engine, scenarios, per_kw)

    def of_edges(
        self,
        scenarios: Trajectories,
        flow_kw: Array,
        failure_costs: Array,
        lost_per_kw: Array | None = None,
    ) -> Array:
        """The cost (scenarios, hours, edges) of a further kW toward the loads, at these flows.

            per_kw = sign(flow_kw) · (heat + cables + steps)

        Each term is a cost per kW of |flow|. That of heat is `ThermalPath.per_kw`, or 0 for a
        transformer that stays under `_cool_loading`. `lost_per_kw` goes to `thermal_path`.
        """
        problem, per_kw = self._problem, np.zeros(flow_kw.shape)
        if problem.heat:
            price, cool = self.prices.overheated, self._cool_loading
            path = thermal_path(
                problem, scenarios, flow_kw, price, failure_costs, cool, lost_per_kw
            )
            per_kw[..., : len(problem.heat.feeder)] = path.per_kw
        if problem.hazards and failure_costs.any():
            _add_cables(per_kw, flow_kw, problem.hazards, failure_costs)
        if problem.failures.stress or not problem.dollars:
            self._add_steps(per_kw, flow_kw, failure_costs)
        return directed(per_kw, flow_kw)

    def _add_steps(self, per_kw: Array, flow_kw: Array, failure_costs: Array) -> None:
        """The hazard that `stress` gives to overload, and the paper's penalties and losses.

            steps = costs.loss + Σ slope        over the edge's steps with |flow| > threshold_kw
            slope = stress · failure_costs[feeder] · costs.overload + costs.slope

        A reward in dollars has neither costs.loss nor costs.slope.
        """
        problem, costs = self._problem, self._problem.costs
        feeder, penalised = problem.network.radial.feeder, not problem.dollars
        slope = problem.failures.stress * failure_costs[feeder[costs.edge]] * costs.overload
        slope += costs.slope * penalised
        passed = np.abs(flow_kw).reshape(-1, len(feeder))[:, costs.edge] > costs.threshold_kw
        per_kw += ((passed * slope) @ self._steps_to_edges).reshape(per_kw.shape)
        per_kw += costs.loss * penalised

    def of_loads(self, engine: Engine, scenarios: Trajectories, per_kw: Array) -> Array:
        """The marginal values (scenarios, hours, controlled), from the costs of `of_edges`.

            marginal_value[l] = Σ_e per_kw[e] · conj(axis[e]) · ptdf[e, l]

        Without supply it is prices.cut_off. NEGLIGIBLE costs are left out. The engine has an env
        for each scenario.
        """
        rows = Rows.of(np.arange(engine.batch))
        marginal_value = np.empty(scenarios.served.shape, complex if self._problem.is_ac else float)
        # Backward, as the engine still has the factors of the latest outages that it played.
        for t in reversed(range(per_kw.shape[1])):
            significant = per_kw[:, t] * (np.abs(per_kw[:, t]) > self._negligible)
            engine.flows.outages.update(rows.envs, scenarios.out[:, t].copy())
            marginal_value[:, t] = self._ptdf.at_loads(
                engine.flows, rows, significant, scenarios.axis[:, t]
            )
        return np.where(scenarios.served, marginal_value, self.prices.cut_off)


def _add_cables(per_kw: Array, flow_kw: Array, hazards: Hazards, failure_costs: Array) -> None:
    """A feeder's hazard rises by settings.cable · [|flow| / limit_kw − 1]⁺ of its worst cable. So

        cables = settings.cable · failure_costs[feeder] / limit_kw

    on the cable with the feeder's highest loading, if that is over 1, and 0 on the others.
    """
    slope = hazards.settings.cable * failure_costs[hazards.cable_feeder] / hazards.cable_limit_kw
    cables = hazards.cable_edge, hazards.cable_feeder, hazards.cable_limit_kw, slope
    rows = -1, per_kw.shape[-1]
    _add_to_worst(*cables, np.ascontiguousarray(flow_kw).reshape(rows), per_kw.reshape(rows))


@kernel
def _add_to_worst(
    edge: Array, feeder: Array, limit_kw: Array, slope: Array, flow_kw: Array, per_kw: Array
) -> None:
    """The first four arguments are (cables,), and the others (rows, edges)."""
    loading = np.empty(len(edge))
    for row in range(len(flow_kw) if len(edge) else 0):
        worst = np.zeros(feeder.max() + 1)
        for c in range(len(edge)):
            loading[c] = abs(flow_kw[row, edge[c]]) / limit_kw[c]
            worst[feeder[c]] = max(worst[feeder[c]], loading[c])
        for c in range(len(edge)):
            if loading[c] > 1 and loading[c] == worst[feeder[c]]:
                per_kw[row, edge[c]] += slope[c]


def _cool_loading(problem: Problem) -> float:
    """The steady loading whose hot spot, in the warmest usual air, is `cool_c`.

    cool_c = min(COOL_C, limit_c − 30, the oil's limit)
    """
    if not problem.heat:
        return 0.0
    settings = problem.heat.settings
    rise = settings.oil_rise(LOADINGS) + settings.gradient(LOADINGS)
    air_c = problem.weather.usual_c.max() if problem.weather else settings.ambient_c
    cool_c = min(COOL_C, settings.limit_c - 30, oil_limit_c(problem.heat))
    return float(np.interp(cool_c - air_c, rise, LOADINGS))
