"""The edges' flows in a look-ahead, and the costs that follow from them directly."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from lsoc_env.base.arrays import Array
from lsoc_env.valuation.flow_factors import direction, hourly_ptdf
from policies.event.constraints.formulation import Formulation

FALL_SHARES = np.array([0, 0.15, 0.4, 1])  # of the most that a flow can fall; its cost bends there
LEAST_BEND = 1e-3  # of the largest bend; a cost curve with no more stays linear


class LinearFlows:
    """Each edge's flow, as the idle one plus what the changes in net load add to it:

        flow[t, e] = idle_kw[t, e] + Δflow[t, e]
        Δflow[t, e] = Σ_l ptdf[e, l] · change[t, l]         under the outages of hour t

    Flows are no variables: `add` and `price` write that sum out. Factors under `least_factor` are
    left out. The methods for a flow's magnitude take it to keep its idle direction:

        Δ|flow| = direction(idle_kw) · Δflow

    In AC a flow is the current's projection on the axis that it has in `idle`. The factors are then
    each hour's projected ones, and the sum runs over `kvar_change` too.
    """

    def __init__(self, model: Formulation, least_factor: float) -> None:
        self.model, self.idle_kw = model, model.idle.flow_kw
        change = np.hstack([model.change, model.kvar_change])
        is_flexible = np.asarray((change >= 0).any(0))
        self._change = change[:, is_flexible].ravel()
        #: (hours · edges, hours · flexible loads), with a block for each hour on the diagonal.
        self._factors = hourly_ptdf(model.problem, model.idle, is_flexible, least_factor)
        #: (hours, edges) how far each flow can fall and rise.
        self.fall_kw, self.rise_kw = self._range(is_flexible)

    def _range(self, is_flexible: Array) -> tuple[Array, Array]:
        """With each change within middle ± radius, Δflow is within ptdf·middle ± |ptdf|·radius."""
        least = np.hstack([self.model.least_change_kw, self.model.least_kvar])[:, is_flexible]
        most = np.hstack([self.model.most_change_kw, self.model.most_kvar])[:, is_flexible]
        middle, radius = (most + least).ravel() / 2, (most - least).ravel() / 2
        factors = self._factors
        sizes = sparse.csr_array(
            (abs(factors.data), factors.indices, factors.indptr), factors.shape
        )
        middle_kw = (factors @ middle).reshape(self.idle_kw.shape)
        radius_kw = (sizes @ radius).reshape(self.idle_kw.shape)
        return (radius_kw - middle_kw).clip(min=0), (radius_kw + middle_kw).clip(min=0)

    def add(self, rows: Array, hour: Array, edge: Array, coefficient: Array | float) -> None:
        """Add coefficient[i] · Δflow[hour[i], edge[i]] to each of the rows[i]."""
        entries = self._factors[hour * self.idle_kw.shape[1] + edge].tocoo()
        coefficients = np.broadcast_to(coefficient, rows.shape)[entries.row] * entries.data
        self.model.program.add(rows[entries.row], self._change[entries.col], coefficients)

    def price(self, per_kw: Array) -> None:
        """objective −= Σ_t,e per_kw[t, e] · Δflow[t, e]."""
        self.model.program.reward(self._change, -per_kw.ravel() @ self._factors)

    def magnitudes(self) -> tuple[Array, Array, Array]:
        """The least, the idle and the most |flow| (hours, edges), in its idle direction.

        Those are [|idle_kw| − down_kw]⁺, |idle_kw| and |idle_kw| + up_kw, where Δ|flow| lies from
        −down_kw to up_kw. A flow that turns round counts as 0.
        """
        forward, idle_kw = direction(self.idle_kw) > 0, np.abs(self.idle_kw)
        down_kw = np.where(forward, self.fall_kw, self.rise_kw)
        up_kw = np.where(forward, self.rise_kw, self.fall_kw)
        return (idle_kw - down_kw).clip(min=0), idle_kw, idle_kw + up_kw

    def add_magnitude(self, rows: Array, hour: Array, edge: Array, coefficient: Array) -> None:
        """As `add`, for Δ|flow|."""
        self.add(rows, hour, edge, coefficient * direction(self.idle_kw[hour, edge]))

    def price_magnitude(self, per_kw: Array) -> None:
        """As `price`, for Δ|flow|."""
        self.price(per_kw * direction(self.idle_kw))


def overload_penalties(flows: LinearFlows) -> None:
    """The paper's penalties (3). Each tier of an edge costs slope · [|flow| − threshold_kw]⁺.

    Losses are one more tier, with a threshold of 0. For each sign ±1, let
    excess_kw = sign · idle_kw − threshold_kw. A tier that every plan passes is linear, and one that
    no plan passes is left out. Each of the others gets a variable `overload` ≥ 0:

        objective −= slope · sign · Δflow                       where always passed

        overload ≥ excess_kw + sign · Δflow                     where in doubt
        objective −= slope · (overload − [excess_kw]⁺)
    """
    program, costs = flows.model.program, flows.model.problem.costs
    edge = np.r_[costs.edge, np.arange(len(costs.loss))]
    threshold_kw, slope = np.r_[costs.threshold_kw, 0 * costs.loss], np.r_[costs.slope, costs.loss]
    per_kw = np.zeros(flows.idle_kw.shape)
    both_ways = (1, flows.fall_kw, flows.rise_kw), (-1, flows.rise_kw, flows.fall_kw)
    for sign, down_kw, up_kw in both_ways:
        excess_kw = sign * flows.idle_kw[:, edge] - threshold_kw
        most_excess_kw = excess_kw + up_kw[:, edge]
        always = excess_kw - down_kw[:, edge] >= 0
        np.add.at(per_kw.T, edge, (sign * slope * always).T)

        hour, tier = np.nonzero(~always & (most_excess_kw > 0) & (slope > 0))
        overload = program.variables(len(hour), 0.0, most_excess_kw[hour, tier])
        rows = program.require(len(hour), [(overload, 1)], lower=excess_kw[hour, tier])
        flows.add(rows, hour, edge[tier], -sign)
        program.reward(overload, -slope[tier])
        program.offset += float(slope[tier] @ excess_kw[hour, tier].clip(min=0))
    flows.price(per_kw)


def convex_flow_costs(
    flows: LinearFlows, marginal: Callable[[Array], Array], at_idle: Array, most_curves: int
) -> None:
    """Correct a linear price on the flows: each further kW of fall saves less than the first.

    A fall is that of the signed flow, so it adds to the magnitude of a flow away from the loads.

    `marginal(shift_kw)` is the expected cost (hours, edges) of a further kW with all flows shifted,
    and `at_idle` is that with no shift. The caller has priced `at_idle` · Δflow already. Here Δflow
    is cut into three falling pieces and a rising one, which pay the difference:

        Δflow = pieces[3] − Σ_j<3 pieces[j],        0 ≤ pieces[j] ≤ widths[j]
        objective −= Σ_j slopes[j] · pieces[j]

    Only the `most_curves` pairs of hour and edge with the largest bend = Σ_j slopes[j] · widths[j]
    get pieces, and only if bend > LEAST_BEND · max bend. The others stay linear, with the price at
    the middle of the second piece, which is about a quarter of the way down:

        objective += slopes[1] · Δflow
    """
    program = flows.model.program
    slopes, widths = _cost_curves(flows, marginal, at_idle)
    bend = (slopes * widths).sum(0)
    ranked = np.argsort(-bend.ravel(), kind="stable")[:most_curves]
    hour, edge = np.unravel_index(ranked[bend.flat[ranked] > LEAST_BEND * bend.max()], bend.shape)

    linear = slopes[1].copy()
    linear[hour, edge] = 0
    flows.price(-linear)

    # The 1e-6 leaves room for rounding, and keeps a piece from having no width.
    pieces = program.variables((len(widths), len(hour)), 0.0, widths[:, hour, edge] + 1e-6)
    rows = program.require(len(hour), [(pieces[:-1], 1), (pieces[-1], -1)], 0.0, 0.0)
    flows.add(rows, hour, edge, 1.0)
    program.reward(pieces, -slopes[:, hour, edge])


def _cost_curves(
    flows: LinearFlows, marginal: Callable[[Array], Array], at_idle: Array
) -> tuple[Array, Array]:
    """The `slopes` and `widths` (pieces, hours, edges), each slope taken at its piece's middle.

        widths[j] = (FALL_SHARES[j + 1] − FALL_SHARES[j]) · fall_kw         for j < 3
        slopes[j] = max_i≤j [at_idle − marginal(−middles[i] · fall_kw)]⁺
        middles[i] = (FALL_SHARES[i] + FALL_SHARES[i + 1]) / 2
        widths[3] = rise_kw
        slopes[3] = [marginal(rise_kw / 2) − at_idle]⁺

    The running maximum keeps the curve convex, so that the pieces fill in their order.
    """
    middles = (FALL_SHARES[1:] + FALL_SHARES[:-1]) / 2
    falling = np.array([at_idle - marginal(-share * flows.fall_kw) for share in middles])
    rising = marginal(flows.rise_kw / 2) - at_idle
    slopes = np.vstack([np.maximum.accumulate(falling), rising[None]]).clip(min=0)
    widths = np.array([*np.multiply.outer(np.diff(FALL_SHARES), flows.fall_kw), flows.rise_kw])
    return slopes, widths
