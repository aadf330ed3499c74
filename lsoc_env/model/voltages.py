"""Bus voltages as a part of the observation. Nothing else in the world depends on them."""

from dataclasses import dataclass

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.model.core_part import CorePart
from lsoc_env.model.part import Hour, StateVariable

MOST_PU = 1.5


@dataclass(frozen=True)
class Voltages(CorePart):
    """`voltage` is |V| in per unit in the hour just played, after any shedding; 0 at a dead bus.

    At the start it is that of the intact grid. It takes a sparse solve for each env.
    """

    is_passive = True
    first_pu: Array  # (days, buses)

    def state_variables(self) -> dict[str, StateVariable]:
        return {"voltage": StateVariable(self.first_pu.shape[1], 0, MOST_PU, of="bus")}

    def start(self, hour: Hour) -> None:
        hour.state["voltage"][:] = self.first_pu[hour.day].clip(max=MOST_PU)

    def after_flows(self, hour: Hour) -> None:
        network, net_current = hour.core.problem.network, hour.core.net_current
        for shown, out, drawn in zip(hour.state["voltage"], hour.out, net_current, strict=True):
            shown[:] = np.abs(network.voltages(out, drawn)).clip(max=MOST_PU)
