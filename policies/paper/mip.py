"""A Model as a mixed-integer program, one function for each family of constraints."""

import numpy as np

from lsoc_env.base.arrays import Array
from policies.lookahead.contracts import (
    TIE_BREAK,
    level_variables,
    minimum_dwell,
    one_level_per_hour,
)
from policies.lookahead.solvers import Program
from policies.paper.model import Model
from policies.paper.single_load import ranges


def formulate(model: Model, start: Array) -> tuple[Program, Array]:
    """The program, with the plan `start` as its first solution; and its variables y.

    y is (loads, branches, hours, levels), with -1 where there is no choice.
    """
    program = Program()
    in_force = start[..., None] == np.arange(model.choices.levels.shape[1])
    y = level_variables(program, model.choices, in_force)
    one_level_per_hour(program, y)
    minimum_dwell(program, model.choices, y, in_force)
    overload = overloads(program, model, y, start)
    objective(program, model, y, overload, start)
    return program, y


def read_plan(model: Model, y: Array, values: Array) -> Array:
    return np.where(y[..., 0] >= 0, np.append(values, -1)[y].argmax(-1), model.idle_plan())


def overloads(program: Program, model: Model, y: Array, start: Array) -> Array:
    """The [·]⁺ of (3), a variable for each hinge.

    Each row starts from the hinge's worst case, in which each load c is at its `worst_level`:

        overload + Σ_c,k min(relief_kw[c, k], worst_kw) · y[c, k] ≥ worst_kw,      overload ≥ 0
        relief_kw[c, k] = effect[c] · (levels[c, k] − worst_level[c])

    The minimum changes nothing for integer levels, and tightens the relaxation.
    """
    hinges, effect = model.hinges, model.hinges.effect_kw.tocoo()
    least, most = ranges(model, model.idle_plan(), np.ones(len(y), bool))
    worst_kw = model.hinge_kw(least, most).clip(min=0)
    levels = model.choices.fractions(start)
    start_kw = model.hinge_kw(levels, levels).clip(min=0)
    overload = program.variables(len(worst_kw), 0.0, np.ceil(worst_kw), start=start_kw)
    rows = program.require(len(worst_kw), [(overload, 1)], lower=worst_kw)
    cell = effect.col, model.branch[hinges.scenario[effect.row]], hinges.hour[effect.row]
    worst_level = np.where(effect.data > 0, least[cell], most[cell])
    relief_kw = effect.data[:, None] * (model.choices.levels[effect.col] - worst_level[:, None])
    program.add(rows[effect.row, None], y[cell], np.minimum(relief_kw, worst_kw[effect.row, None]))
    return overload


def objective(program: Program, model: Model, y: Array, overload: Array, start: Array) -> None:
    """Equation (11) in each scenario s; their mean, and their CVaR after Rockafellar and Uryasev.

        F[s] = constant[s] + Σ gain · y − Σ weight · overload       over the hinges of s
        objective = (1 − risk) · Σ_s probability[s] · F[s] + risk · CVaR
        CVaR = value_at_risk − Σ_s probability[s] · shortfall[s] / tail
        shortfall[s] ≥ value_at_risk − F[s],        shortfall[s] ≥ 0

    The variable `value_at_risk` is counted from the least constant, to keep its range small.
    """
    choices, hinges = model.choices, model.hinges
    constant = model.constant + np.einsum("cfh,ch->f", model.slope, choices.span()[0])
    gain = (model.slope - TIE_BREAK)[..., None] * choices.levels[:, None, None]
    chosen, weight = y[:, model.branch], (1 - model.risk) * model.probability
    program.offset = weight @ constant
    program.reward(chosen, gain * weight[:, None, None])
    program.reward(overload, -hinges.weight * weight[hinges.scenario])
    if model.risk:
        worst_cost = hinges.weight * (np.abs(hinges.excess_kw) + abs(hinges.effect_kw).sum(1))
        reach = np.ceil(np.ptp(constant) + np.abs(model.slope).sum() + worst_cost.sum())
        f = model.outcomes(start) - constant.min()
        cut_off = f[model.risk_weights(f) > weight].max()
        value_at_risk = program.variables(1, -reach, reach, start=cut_off)
        start_shortfall = (cut_off - f).clip(min=0) + 1e-3
        shortfall = program.variables(len(f), 0.0, 2 * reach, start=start_shortfall)
        terms = [(shortfall, 1), (value_at_risk, -1)]
        rows = program.require(len(constant), terms, lower=constant.min() - constant)
        program.add(rows[:, None, None], chosen, gain)
        program.add(rows[hinges.scenario], overload, -hinges.weight)
        program.offset += model.risk * constant.min()
        program.reward(value_at_risk, model.risk)
        program.reward(shortfall, -model.risk * model.probability / model.tail)
