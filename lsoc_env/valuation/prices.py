"""What things cost in a Problem's reward, be that dollars or the paper's F."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.model.problem import Problem


class Prices(NamedTuple):
    """For a kWh, except for a generator's trip and a feeder's failure.

    In F, distributed resources cost nothing, and a load that is cut off is lost whatever is done.
    """

    shed: Array  # (curtailable,)
    overheated: float  # load lost at a transformer's thermal limit
    cut_off: float = 0.0  # load without supply
    put_off: float = 0.0  # vehicles' charging, for each hour that it waits
    discharged: float = 0.0
    fuel: float = 0.0
    trip: float = 0.0
    failure: float = 0.0
    owed: float = 0.0  # rebound, vehicles' energy and batteries' charge that are due at the end

    @staticmethod
    def of(problem: Problem) -> "Prices":
        loads, curtailable = problem.grid.loads, problem.contracts.load
        if problem.dollars is None:
            per_kw = problem.margin / loads.power_factor.clip(min=1e-9)
            mean = float(loads.kva @ problem.margin / max(loads.kw.sum(), 1e-9))
            return Prices(per_kw[curtailable], mean)
        usd = usd_by_tally(problem)
        tallies = "put_off_kwh", "discharged_kwh", "generated_kwh", "trips", "feeders_failed"
        return Prices(
            np.full(len(curtailable), usd["shed_kwh"]),
            usd["lost_kwh"] + usd["overheated_kwh"],
            usd["lost_kwh"] + usd["cut_off_kwh"],
            *(usd[tally] for tally in (*tallies, "owed_at_end_kwh")),
        )


def usd_by_tally(problem: Problem) -> dict[str, float]:
    """The sum of all parts' prices for each, which is 0 unless the reward is in dollars."""
    found = defaultdict[str, float](float)
    for tally, _, usd in problem.prices if problem.dollars else ():
        found[tally] += usd
    return found
