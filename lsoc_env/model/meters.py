"""What a control room's screens show: each transformer's loading, and the planned outages."""

from dataclasses import dataclass

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.model.core_part import CorePart
from lsoc_env.model.part import Hour, StateVariable

MOST_LOADING = 100.0


@dataclass(frozen=True)
class Meters(CorePart):
    """`loading` is that of the hour just played; at the start, that of the intact grid."""

    is_passive = True
    rating_kw: Array  # (transformers,)
    feeder: Array  # (transformers,)
    first_loading: Array  # (days, transformers)

    def state_variables(self) -> dict[str, StateVariable]:
        # A Box needs a size, so a grid without transformers shows one that is idle.
        size = max(len(self.feeder), 1)
        return {"loading": StateVariable(size, 0, MOST_LOADING, of="transformer")}

    def start(self, hour: Hour) -> None:
        loading = self.first_loading[hour.day]
        hour.state["loading"][:, : len(self.feeder)] = np.minimum(loading, MOST_LOADING)

    def after_flows(self, hour: Hour) -> None:
        loading = hour.core.edge_size[:, : len(self.feeder)] / self.rating_kw
        hour.state["loading"][:, : len(self.feeder)] = np.minimum(loading, MOST_LOADING)
