"""A resource with a state, a cost and a rebound: smart thermostats, which answer at once.

    lsoc evaluate none examples/parts/thermostats.py:Ease --env lsoc/EventSmall-v1 \\
        --part examples/parts/thermostats.py:make
"""

import numpy as np

import lsoc_env

EASE = 1  # the choice that lets the rooms warm up
SHARE, HOURS = 0.3, 4  # of a load's peak that cooling takes; until the rooms are too warm
RETURNS, RECOVERY_HOURS = 0.6, 4  # of the energy saved, to cool them again; at the least
USD_PER_KWH = 0.3


class Thermostats(lsoc_env.Resource):
    """A unit is all the thermostats behind one load. `warmth` is 0 at ease and 1 at the limit."""

    kind, n_choices, tallies = "thermostats", 2, ("eased_kwh",)

    def __init__(self, problem):
        peak_kw = problem.demand.forecast_kva.max((0, 1)) * problem.grid.loads.power_factor
        self.load = np.flatnonzero(peak_kw > 0)[::3]
        self.kw = SHARE * peak_kw[self.load]

    def state_variables(self):
        return {"warmth": lsoc_env.StateVariable(len(self.load), 0, 1, of="load", at=self.load)}

    def prices(self):
        return {"eased_kwh": ("discomfort", USD_PER_KWH)}

    def allowed(self, hour):
        may_ease = (hour.state["warmth"] < 1) & hour.served[:, self.load]
        return np.stack([np.ones_like(may_ease), may_ease], axis=-1)

    def act(self, hour):
        warmth, eases = hour.state["warmth"], hour.choice == EASE
        drawn = hour.net_load_kw[:, self.load].clip(min=0) / self.kw
        warms = eases * np.minimum((1 - warmth) * HOURS, drawn).clip(max=1) / HOURS
        cools = (~eases & hour.served[:, self.load]) * warmth.clip(max=1 / RECOVERY_HOURS)
        hour.state["warmth"] = (warmth + warms - cools).clip(0, 1)
        hour.tally["eased_kwh"] += warms * HOURS * self.kw
        return (RETURNS * cools - warms) * HOURS * self.kw

    def owed_kwh(self, hour):
        return RETURNS * hour.state["warmth"] * HOURS * self.kw


make = Thermostats


class Ease:
    """Eases the thermostats that relieve an overloaded transformer, and does nothing else."""

    def __init__(self, problem):
        self.problem, self.entries = problem, problem.action_slices["thermostats"]
        self.model = lsoc_env.Sensitivities(problem, loads=Thermostats(problem).load)

    def reset(self):
        pass

    def act(self, observation):
        predicted = self.model.predict(observation)
        relief = predicted.gradient((predicted.loading > 1.3) * self.model.rating_kw).real_power
        action = np.zeros(len(self.problem.n_choices), int)
        action[self.entries] = EASE * (relief[0] > 0.2) * (observation["warmth"] < 1)
        return action
