"""Exact reductions: what is left of a Model once some loads are fixed, and its separate parts."""

from dataclasses import replace

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.grid.graph import components
from policies.paper.model import Model
from policies.paper.single_load import ranges


def restrict(model: Model, plan: Array, free: Array) -> Model:
    """The Model over the `free` loads (a mask), with the others fixed as in `plan`.

    It gives every plan the same F as before. Hinges that can no longer bind are dropped, and
    those that must bind become linear.
    """
    hinges, loads = model.hinges, np.flatnonzero(free)
    least, most = ranges(model, plan, free)
    fixed = np.where(free[:, None, None], 0, least)
    excess_kw = model.hinge_kw(fixed, fixed)
    always = model.hinge_kw(most, least) >= 0
    doubtful = np.flatnonzero(~always & (model.hinge_kw(least, most) > 0))

    weight, effect = hinges.weight * always, hinges.effect_kw[:, loads]
    constant = model.constant + (model.slope * fixed[:, model.branch]).sum(axis=(0, 2))
    constant -= np.bincount(hinges.scenario, weight * excess_kw, len(constant))
    slope, entries = model.slope[loads], effect.tocoo()
    cell = entries.col, hinges.scenario[entries.row], hinges.hour[entries.row]
    np.add.at(slope, cell, weight[entries.row] * entries.data)
    left = hinges._replace(excess_kw=excess_kw, effect_kw=effect).take(doubtful)
    choices = model.choices.take(loads)
    return replace(model, choices=choices, constant=constant, slope=slope, hinges=left)


def independent_parts(model: Model) -> tuple[float, list[tuple[Array, Model]]]:
    """A constant, and groups of loads that share no hinge, whose Models add up to the objective.

    CVaR ties all loads together, so a model with risk is one part.
    """
    hinges, entries = model.hinges, model.hinges.effect_kw.tocoo()
    n_hinges, n_loads = entries.shape
    constant = float(model.probability @ model.constant)
    if model.risk:
        return constant, [(np.arange(n_loads), replace(model, constant=model.constant - constant))]
    label = components(n_loads + n_hinges, entries.col, n_loads + entries.row)
    parts = []
    for part in np.unique(label[:n_loads]):
        loads = np.flatnonzero(label[:n_loads] == part)
        own = hinges.take(np.flatnonzero(label[n_loads:] == part))
        own = own._replace(effect_kw=own.effect_kw[:, loads])
        alone = replace(model, choices=model.choices.take(loads), slope=model.slope[loads])
        parts.append((loads, replace(alone, constant=0 * model.constant, hinges=own)))
    return constant, parts
