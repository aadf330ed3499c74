"""Meters: transformers' readings are noisy, and some are missing. The world stays as it is.

lsoc evaluate none heat-rule --env lsoc/EventSmall-v1 --part examples/parts/noisy_meters.py:make
"""

import numpy as np
from scipy.special import ndtri

import lsoc_env

DEVIATIONS = {"loading": 0.03, "loading_before_shedding": 0.03, "oil": 2.0, "hot_spot": 3.0}
MISSING = 0.02  # the chance that a transformer sends nothing in an hour, and reads 0


class NoisyMeters(lsoc_env.Part):
    def __init__(self, problem):
        variables = problem.state_variables
        self.meters = {key: variables[key] for key in DEVIATIONS if key in variables}
        if not self.meters:
            raise lsoc_env.InputError('this task shows no transformers; give observe="physical"')

    def draws(self):
        size = self.meters["loading"].size
        return {f"{key}_noise": size for key in self.meters} | {"meter_fails": size}

    def observe(self, hour, observation):
        is_missing = hour.draws["meter_fails"] < MISSING
        for key, meter in self.meters.items():
            noisy = observation[key] + DEVIATIONS[key] * ndtri(hour.draws[f"{key}_noise"])
            observation[key] = np.where(is_missing, 0, noisy).clip(meter.low, meter.high)


make = NoisyMeters
