"""A hazard: a storm settles over one district for some hours, and its feeders fail together.

lsoc evaluate none heat-rule --env lsoc/EventSmall-v1 --part examples/parts/storm.py:make
"""

import numpy as np

import lsoc_env

CHANCE, HOURS = 0.015, 4  # that one begins in a calm hour; and how long it lasts
HAZARD = 0.25  # failures per hour, for each feeder under it
DISTRICT = 3  # feeders


class Storm(lsoc_env.Part):
    """`storm` has the hours for which each feeder will still be under it."""

    changes_failures = True

    def __init__(self, problem):
        # A district is a feeder and those nearest to it.
        xy = problem.feeder_xy
        distance = np.linalg.norm(xy[:, None] - xy, axis=2)
        self.districts = distance.argsort(1, kind="stable").argsort(1) < DISTRICT

    def state_variables(self):
        size = len(self.districts)
        return {"storm": lsoc_env.StateVariable(size, 0, HOURS, of="feeder", whole=True)}

    def draws(self):
        return {"storm_begins": 1, "storm_place": 1}

    def after_flows(self, hour):
        left = hour.state["storm"]
        hour.hazard += HAZARD * (left > 0)
        begins = (hour.draws["storm_begins"] < CHANCE) & ~left.any(1, keepdims=True)
        centre = (hour.draws["storm_place"][:, 0] * len(self.districts)).astype(int)
        hour.state["storm"] = np.where(begins, HOURS * self.districts[centre], left - (left > 0))


make = Storm
