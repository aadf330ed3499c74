"""The objective (2), (3): its weights, and what a kW on each edge costs."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pydantic import Field

from lsoc_env.base.arrays import Array, Record, frozen
from lsoc_env.base.settings import Settings
from lsoc_env.flow.radial import Radial
from lsoc_env.grid.model import Grid


class Weights(Settings):
    """The weights in (16)."""

    revenue: float = Field(default=1.1, ge=0)  # β, for a kVA served
    cost: float = Field(default=1.0, ge=0)  # λ, for a kW injected
    cable_tier1: float = Field(default=140, ge=0)  # γ1
    cable_tier2: float = Field(default=420, ge=0)  # γ2
    cable_threshold: float = Field(default=1.05, ge=1)  # δγ
    transformer_tier1: float = Field(default=140, ge=0)  # ζ1
    transformer_tier2: float = Field(default=420, ge=0)  # ζ2
    transformer_threshold: float = Field(default=1.05, ge=1)  # δζ


THRESHOLD, SLOPE, OVERLOAD_PER_KW = range(3)  # the columns of `CostCurves.steps`


class CostCurves(NamedTuple):
    """`EdgeCosts` as kernels take them."""

    loss: Array
    free_kw: Array
    first_step: Array
    steps: Array  # (steps, 3)


@dataclass(frozen=True)
class EdgeCosts(Record):
    """An edge with flow f costs loss·|f|, and slope·[|f| − threshold]⁺ for each of its steps.

    Steps are sorted by edge, then threshold. Sections in series with one rating share theirs.
    """

    loss: Array  # (edges,) λ·φ·R over its cables
    limit_kw: Array  # (components,) the edge flow at which each reaches its rating
    edge: Array  # (steps,)
    threshold_kw: Array  # (steps,)
    slope: Array  # (steps,) penalty per kW
    overload: Array  # (steps,) share of a rating per kW; 0 for the second tier

    @cached_property
    def first_step(self) -> Array:
        """(edges + 1,): an edge's steps are `first_step[edge]` to `first_step[edge + 1]`."""
        return frozen(np.searchsorted(self.edge, np.arange(len(self.loss) + 1)))

    @cached_property
    def free_kw(self) -> Array:
        """(edges,) the flow up to which there is no penalty."""
        lowest = np.full(len(self.loss), np.finfo(float).max)
        np.minimum.at(lowest, self.edge, self.threshold_kw)
        return frozen(lowest)

    def curves(self) -> CostCurves:
        steps = np.column_stack([self.threshold_kw, self.slope, self.overload])
        return CostCurves(self.loss, self.free_kw, self.first_step, steps)


def edge_costs(
    grid: Grid, radial: Radial, weights: Weights, loss_factor: float, rating_kva: Array
) -> EdgeCosts:
    """A component that carries the share s of its edge's flow f, with limit = rating / s, costs

    tier1 · [|f| / limit − 1]⁺ + tier2 · [|f| / (threshold · limit) − 1]⁺

    and a cable also cost · loss_factor · r · s · |f| for its losses.
    """
    cable = np.arange(len(radial.branch)) >= len(radial.transformers)
    limit = rating_kva[radial.branch] / radial.share
    second = limit * np.where(cable, weights.cable_threshold, weights.transformer_threshold)
    slope = np.r_[
        np.where(cable, weights.cable_tier1, weights.transformer_tier1) / limit,
        np.where(cable, weights.cable_tier2, weights.transformer_tier2) / second,
    ]
    keys = np.tile(radial.edge, 2) + 1j * np.r_[limit, second]  # complex numbers sort as pairs
    steps, group = np.unique(keys, return_inverse=True)
    resistance = cable * grid.branches.r[radial.branch] * radial.share
    return EdgeCosts(
        loss=weights.cost * loss_factor * np.bincount(radial.edge, resistance, len(radial.parent)),
        limit_kw=limit,
        edge=steps.real.astype(np.int64),
        threshold_kw=steps.imag,
        slope=np.bincount(group, slope),
        overload=np.bincount(group, np.r_[1 / limit, 0 * limit]),
    )
