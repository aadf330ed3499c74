"""Building a Model from scenarios, keeping only the ratings that are in doubt."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lsoc_env.base.arrays import Array, Packed, inlined, kernel
from lsoc_env.model.problem import Problem
from lsoc_env.valuation.currents import along_axis
from policies.lookahead.contracts import Choices
from policies.lookahead.forecast import Scenario
from policies.paper.model import Hinges, Model
from policies.paper.views import View

Viewer = Callable[[Problem, Array], View]


class _Doubtful(NamedTuple):
    """Hinges, and then their entries: the first `n_entries[0]` are the first hinge's, and so on."""

    hour: Array
    excess_kw: Array
    weight: Array
    n_entries: Array
    load: Array
    effect_kw: Array


def _steps(problem: Problem, per_overload: Array | None) -> Packed:
    """The penalties of (3). Losses, proportional to |flow|, are a step with a threshold of 0.

    Edge e costs weight · [|flow| − threshold_kw]⁺ for its rising steps first[e] to first[e + 1].
    """
    costs, per_kw = problem.costs, problem.costs.slope
    if per_overload is not None:
        per_kw = per_kw + costs.overload * per_overload[problem.network.radial.feeder[costs.edge]]
    first = costs.first_step + np.arange(len(costs.loss) + 1)
    threshold_kw = np.insert(costs.threshold_kw, costs.first_step[:-1], 0)
    return first, threshold_kw, np.insert(per_kw, costs.first_step[:-1], costs.loss)


def build_model(
    problem: Problem,
    viewer: Viewer,
    choices: Choices,
    scenarios: Sequence[Scenario],
    branch: Array,
    per_overload: Array | None = None,
) -> Model:
    """The risk-neutral Model of (1) to (10) over these scenarios, each on its `branch`.

    `per_overload` (feeders,) is a further price on each one's Σ [loading − 1]⁺.
    """
    loads, hours = problem.contracts.load, choices.known.shape[1]
    steps = _steps(problem, per_overload)
    least, most = (np.ascontiguousarray(levels.T) for levels in choices.span())

    constant, slope = np.zeros(len(scenarios)), np.zeros((len(loads), len(scenarios), hours))
    of_scenario, found = [], []
    for number, scenario in enumerate(scenarios):
        changes = np.flatnonzero((scenario.out[1:] != scenario.out[:-1]).any(1)) + 1
        for part in map(slice, [0, *changes], [*changes, hours]):
            view, kva = viewer(problem, scenario.out[part.start]), scenario.demand_kva[part]
            cut_kva = np.ascontiguousarray(kva[:, loads] * scenario.delivered[part])
            flow_kw, axis = along_axis(problem.network.edge_flows(view.port_flow(kva)))
            axis = np.broadcast_to(axis, flow_kw.shape)
            effects = view.effect.indptr, view.effect.indices, view.effect.data
            curtailable = cut_kva, least[part], most[part]  # each (hours, curtailable)
            cost, saving, doubtful = _sort_steps(flow_kw, axis, curtailable, effects, steps)
            constant[number] += (kva @ view.margin).sum() - cost
            slope[:, number, part] = ((saving - view.margin[loads]) * cut_kva).T
            of_scenario.append(np.full(len(doubtful.hour), number))
            found.append(doubtful._replace(hour=part.start + doubtful.hour))

    hour, excess_kw, weight, n_entries, load, effect_kw = map(
        np.concatenate, zip(*found, strict=True)
    )
    matrix = sparse.csr_array(
        (effect_kw, load, np.r_[0, np.cumsum(n_entries)]), (len(hour), len(loads))
    )
    hinges = Hinges(np.concatenate(of_scenario), hour, excess_kw, weight, matrix.tocsc())
    probability = np.array([scenario.probability for scenario in scenarios])
    return Model(choices, probability, branch, constant, slope, hinges)


@inlined
def _project(effect: Array, axis: complex, first: int, end: int, projected: Array) -> None:
    for at in range(first, end):
        projected[at] = axis.real * effect[at].real + axis.imag * effect[at].imag


@kernel
def _sort_steps(
    flow_kw: Array, axis: Array, curtailable: Packed, effects: Packed, steps: Packed
) -> tuple[float, Array, _Doubtful]:
    """Sort each step of each edge, in both directions and every hour, by what its flow can do.

        flow = flow_kw − Σ_c effect[c] · cut_kva[c] · level[c],     from `low` to `high`
        effect[c] = Re(conj(axis) · view.effect[c])                 see `valuation/currents.py`

    A step that is never passed is dropped. One that is always passed is linear: it adds to the
    cost, and to the saving per kVA (hours, curtailable). The rest are returned as hinges.
    """
    cut_kva, least, most = curtailable
    row_start, load, unprojected = effects
    effect = np.empty(len(unprojected))
    first_step, threshold_kw, weight = steps
    cost, saving = 0.0, np.zeros(cut_kva.shape)
    doubtful = [(0, 0, 0, 0)][:0]
    n_entries = 0
    for hour in range(len(flow_kw)):
        for edge in range(flow_kw.shape[1]):
            low = high = flow_kw[hour, edge]
            _project(unprojected, axis[hour, edge], row_start[edge], row_start[edge + 1], effect)
            for at in range(row_start[edge], row_start[edge + 1]):
                c = load[at]
                one, other = least[hour, c] * effect[at], most[hour, c] * effect[at]
                low -= cut_kva[hour, c] * max(one, other)
                high -= cut_kva[hour, c] * min(one, other)
            linear = 0.0
            for step in range(first_step[edge], first_step[edge + 1]):
                if threshold_kw[step] >= max(high, -low):
                    break
                for sign in (1, -1):
                    if min(sign * low, sign * high) >= threshold_kw[step]:
                        cost += weight[step] * (sign * flow_kw[hour, edge] - threshold_kw[step])
                        linear += sign * weight[step]
                    elif max(sign * low, sign * high) > threshold_kw[step] and weight[step] > 0:
                        doubtful.append((hour, edge, step, sign))
                        n_entries += row_start[edge + 1] - row_start[edge]
            for at in range(row_start[edge], row_start[edge + 1]):
                saving[hour, load[at]] += linear * effect[at]

    hours, counts = np.empty(len(doubtful), np.int64), np.empty(len(doubtful), np.int64)
    excesses, weights = np.empty(len(doubtful)), np.empty(len(doubtful))
    loads, effects_kw, entry = np.empty(n_entries, np.int32), np.empty(n_entries), 0
    for hinge, (hour, edge, step, sign) in enumerate(doubtful):
        hours[hinge], counts[hinge] = hour, row_start[edge + 1] - row_start[edge]
        _project(unprojected, axis[hour, edge], row_start[edge], row_start[edge + 1], effect)
        excesses[hinge] = sign * flow_kw[hour, edge] - threshold_kw[step]
        weights[hinge] = weight[step]
        for at in range(row_start[edge], row_start[edge + 1]):
            loads[entry] = load[at]
            effects_kw[entry] = sign * effect[at] * cut_kva[hour, load[at]]
            entry += 1
    return cost, saving, _Doubtful(hours, excesses, weights, counts, loads, effects_kw)
