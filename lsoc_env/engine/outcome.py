"""What happened in an hour. Its arrays are its own, and lead with the batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.engine.settlement import PENALTY, REVENUE

# How much a transition keeps. Copying costs time, so an env asks for the least.
BRIEF, FLOWS, DETAIL = range(3)


class Detail(NamedTuple):
    """The hour load by load, for those that value it."""

    served: Array  # (loads,)
    demand_kw: Array  # (loads,) less any embedded generation
    shed_kw: Array  # (curtailable,)
    rebound_kw: Array  # (curtailable,)
    added_kw: dict[str, Array]  # (loads,) by each kind of resource
    by_unit: dict[str, Array]  # (units,) see `Core.by_unit`
    wanted_kw: Array  # (loads,) the net loads before any is shed at a thermal limit
    wanted_flow: Array  # (ports,) likewise
    net_load_kw: Array  # (loads,) after that
    cut_kw: Array  # (loads,) shed at the limit; empty unless the Problem names lost load
    overheated_kwh: Array
    hazard: Array  # (feeders,) that overload and the parts add


class Outcome(NamedTuple):
    levels: Array  # (curtailable,) the fractions in force
    shed_share: Array  # (curtailable,) the fractions that customers really shed
    rejected: Array  # (entries of an action,) requests that were not allowed
    totals: Array  # (the columns named in `settlement`,) the paper's terms
    edge_flow: Any = None  # (edges,) from FLOWS on
    ledger: Array | None = None  # (`Ledger.names`,) where the Problem has parts
    cost_usd: Array | None = None  # where the reward is in dollars
    lost_kw: Array | None = None  # (loads,) cut off or shed at the limit, where it names them
    detail: Any = None  # a Detail, if asked for

    @property
    def reward(self) -> Array:
        return np.asarray(reward_of(self.totals.T.__getitem__, self.cost_usd))


def reward_of(total: Callable[[int], Any], cost_usd: Any) -> Any:
    """Minus the cost in dollars, or else the paper's F. `total` reads a column of the totals."""
    return total(REVENUE) - total(PENALTY) if cost_usd is None else 0.0 - cost_usd
