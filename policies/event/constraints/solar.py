"""Solar panels in a look-ahead."""

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.model.solar import Solar
from lsoc_env.model.state import State
from policies.event.constraints.formulation import Formulation, read


def promising_panels(model: Formulation, panels: Solar, marginal_value: Array) -> Array:
    """A mask of the panels whose output, in some hour, does more harm than shedding would cost.

    harm[t] = −marginal_value[t] > mean |prices.shed|       the mean is over the contracts
    """
    harm = -marginal_value[:, model.at(panels.load)]
    return np.asarray((harm > np.abs(model.prices.shed).mean()).any(0))


class SolarOutput:
    """The panels in the mask `adjustable` can be turned down. Arrays are (hours, panels).

    offered_kw[t] = sun[t] · (1 − cloud[t]) · panels.kw         or 0 without supply
    full_kw[t] = min(offered_kw[t], the most that its load can take or export)
    most_kw[t] = full_kw[t]                                     or 0 unless adjustable

    0 ≤ kw[t] ≤ most_kw[t]
    net load[t] −= kw[t]                                        or full_kw[t] unless adjustable
    objective += tie · kw[t]
    """

    def __init__(self, model: Formulation, panels: Solar, adjustable: Array) -> None:
        self._model, self._at = model, model.at(panels.load)
        program, state = model.program, model.state
        sun = panels.sun[state.day[0], state.hour[0] :][: model.hours, None]
        offered_kw = sun * (1 - model.part_state["cloud"]) * panels.kw * model.served(panels.load)
        full_kw = model.most_output_kw(panels.load, offered_kw, panels.exports)
        self._most_kw = full_kw * adjustable
        self._half_kw = np.minimum(offered_kw / 2, self._most_kw)

        self._kw = kw = program.variables_at(self._most_kw > 0, 0.0, self._most_kw)
        model.add_load(panels.load[adjustable], kw[:, adjustable], -1.0)
        model.add_fixed_load(panels.load, -full_kw * ~adjustable)
        model.widen_bounds(panels.load, -self._most_kw, 0)
        program.reward(kw, model.tie)
        if model.integer:
            self.full_half_or_off()

    def full_half_or_off(self) -> None:
        """With the binaries `full` and `half`, and half_kw = min(offered_kw / 2, most_kw):

        full + half ≤ 1
        kw = most_kw · full + half_kw · half
        """
        program, exists = self._model.program, self._kw >= 0
        full = program.variables_at(exists, 0.0, 1.0, integer=True)
        half = program.variables_at(exists, 0.0, 1.0, integer=True)
        program.require(exists, [(full, 1), (half, 1)], upper=1.0)
        output = [(self._kw, -1), (full, self._most_kw), (half, self._half_kw)]
        program.require(exists, output, 0.0, 0.0)

    def choose(self, values: Array, hour: int, state: State, round_up_from: float) -> Array:
        """The setting nearest to the planned output: full, half or off.

        A panel gives way to a curtailment by itself. So a relaxed plan turns it down only where it
        also raises the net load.
        """
        settings_kw = np.array([self._most_kw[hour], self._half_kw[hour], 0 * self._at])
        nearest = np.abs(settings_kw - read(values, self._kw[hour])).argmin(0)
        rises = read(values, self._model.change[hour, self._at]) > 1e-6
        return np.asarray(nearest * (rises | self._model.integer))
