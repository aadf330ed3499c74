"""A cost: each kWh that a load loses is dearer, the more hours that load has been without supply.

lsoc evaluate none heat-rule --env lsoc/EventSmall-v1 --part examples/parts/fairness.py:make
"""

import lsoc_env

USD_PER_KWH_AND_HOUR = 0.5
LEAST_KW = 1  # a smaller loss does not count as an hour without supply


class Fairness(lsoc_env.Part):
    """hardship = Σ_loads lost kWh · that load's earlier hours without supply in the episode"""

    tallies = ("hardship",)

    def __init__(self, problem):
        self.n_loads, self.hours = len(problem.grid.loads.name), problem.hours

    def state_variables(self):
        hours_dark = lsoc_env.StateVariable(self.n_loads, 0, self.hours, of="load", whole=True)
        return {"hours_dark": hours_dark}

    def prices(self):
        return {"hardship": ("unfairness", USD_PER_KWH_AND_HOUR)}

    def after_flows(self, hour):
        hour.tally["hardship"] += (hour.lost_kw * hour.state["hours_dark"]).sum(1)
        hour.state["hours_dark"] += hour.lost_kw >= LEAST_KW


make = Fairness
