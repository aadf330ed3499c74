"""The marginal value at each load in each hour, once an episode is over."""

from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError
from lsoc_env.engine.sensitivities import Derivatives
from lsoc_env.engine.threaded import blocks_of
from lsoc_env.valuation.played_values import PlayedHour, PlayedValues
from lsoc_env.vector import LoadCurtailmentVectorEnv


class Hindsight(VectorWrapper):
    """Remembers a vector env's episodes, and tells afterwards what a kW less would have saved.

    It gives the simulator's own derivatives at every controlled load, whether or not a unit acted
    there. That is more than the env tells an agent, so a paper should declare it.

    Args:
        env: The native vector env of a task with heat and weather, with no other wrapper.
    """

    def __init__(self, env: VectorEnv) -> None:
        if not isinstance(env, LoadCurtailmentVectorEnv):
            raise InputError("Hindsight takes the env of gymnasium.make_vec: put it inside others")
        if not all(problem.heat and problem.weather for problem in env.problems):
            raise InputError("Hindsight needs a task with heat and weather, such as Event")
        super().__init__(env)
        self._bare, self._hours = env, list[PlayedHour]()
        self._cities = [
            (problem, PlayedValues(problem, envs.stop - envs.start), envs)
            for problem, envs in blocks_of(env.problems)
        ]

    def reset(self, **arguments: Any) -> Any:
        """Start new episodes, and forget the last.

        Args:
            arguments: Those of the env's `reset`.

        Returns:
            What the env returns.
        """
        self._hours = []
        return self.env.reset(**arguments)

    def step(self, actions: Any) -> Any:
        """Play an hour, and remember it.

        Args:
            actions: (envs, entries) as the env takes them.

        Returns:
            What the env returns.
        """
        state, draws = self._bare.state, self._bare.draws
        result = self.env.step(actions)
        hour, (*_, terminated, truncated, _) = state.hour[0], result
        if self._bare.state.hour[0] > 0 or terminated[0] or truncated[0]:  # else it was a reset
            self._hours = [earlier for earlier in self._hours if earlier.state.hour[0] < hour]
            self._hours.append(PlayedHour(state, np.array(actions, np.int64), draws[hour + 1]))
        return result

    def marginal_values(self, failure_costs: Array | float, demand: float = 1.0) -> Derivatives:
        """What a kW less would have saved, in the reward's unit for a kWh: in $/kWh on Event.

        Args:
            failure_costs: What one more failure would have cost in all, in the reward's unit: one
                figure, or (envs, hours played).
            demand: Take the derivatives as if all demand had been so many times as high, with the
                same actions and outages.

        Returns:
            Two arrays (envs, hours played, loads) for the loads in `problem.controlled`. `demand`
            is for a kW of customers' demand, and `real_power` for a kW from a source. At a load
            that was cut off, both hold the value of supplying it. With several cities, each env's
            loads are its own city's, and zeros fill its rows up to the largest count.
        """
        if not self._hours:
            raise InputError("no hour has been played since the last reset")
        shape = self.num_envs, len(self._hours)
        if np.shape(failure_costs) not in ((), shape):
            raise InputError(f"failure_costs has the shape {np.shape(failure_costs)}, not {shape}")
        if not np.all(np.isfinite(failure_costs) & (np.asarray(failure_costs) >= 0)):
            raise InputError("failure_costs must be finite, and at least 0")
        if not 0 < demand <= 2:
            raise InputError(f"demand must be above 0 and at most 2, not {demand!r}")
        costs, found = np.broadcast_to(failure_costs, shape), []
        most = max(len(problem.controlled) for problem, *_ in self._cities)
        for problem, values, envs in self._cities:
            value = values.at_demand([hour.take(envs) for hour in self._hours], costs[envs], demand)
            of_demand = value * problem.network.per_kw[problem.controlled]
            zeros = (0, 0), (0, 0), (0, most - len(problem.controlled))
            found.append((np.pad(of_demand.real, zeros), np.pad(value.real, zeros)))
        return Derivatives(*map(np.concatenate, zip(*found, strict=True)))
