"""What a transformer's limit costs, in an hour in which load was shed at named loads.

A kW less at a load that was shed in part saves exactly a kW of lost load. So with w[t] the kW shed
for a further kVA on each transformer t that is at its limit, these loads all have

    saved[l] = Σ_t share[l, t] · w[t] = 1

with the shares of `engine/shedding.py`. A lone transformer that supplies a third of its nearest
load thus has w = 3. Where all its neighbours are at their limits too, each has w = 1.
"""

import numpy as np
from scipy import sparse

from lsoc_env.base.arrays import Array
from lsoc_env.engine.shares import shares_of
from lsoc_env.engine.shedding import LEAST_RELIEF
from lsoc_env.model.part import NamedArrays
from lsoc_env.model.problem import Problem
from lsoc_env.model.thermal_limit import SheddingHeat

NEAR_K = 0.5  # a temperature that ends so near to its limit counts as at it
ITERATIONS = 8
FULLY_SHED = 0.01  # the weight of a load that has nothing left, which only bounds w from below


class ShadowPrices:
    def __init__(self, problem: Problem, heat: SheddingHeat) -> None:
        first, transformer, share = shares_of(problem.network)[0]
        shape = len(first) - 1, len(heat.feeder)
        self._heat, self._share = heat, sparse.csr_array((share, transformer, first), shape)
        self._nearness = sparse.csr_array(self._share.power(4).T)

    def lost_per_kw(self, after: NamedArrays, dead: Array, net_kw: Array, lost_kw: Array) -> Array:
        """w (envs, transformers), or 0 below the limit. `lost_kw` (envs, loads) was shed.

        `after` is the parts' state, and `net_kw` the net loads, as that hour left them.

        Each iteration divides w[t] by the mean of `saved` over the shed loads nearest to t. No
        w may pass what a round of shedding counts on, which only far loads could call for.
        """
        heat = self._heat
        is_hot = after["hot_spot"] > heat.settings.limit_c - NEAR_K
        found = (is_hot | (after["oil"] > heat.oil_limit_c - NEAR_K)).astype(np.float32)
        envs = np.flatnonzero(lost_kw.any(1))
        live = ~dead[envs][:, heat.feeder].T
        to_live = 1 / (self._share @ live).clip(min=1e-9)
        weight = ((lost_kw[envs] > 0) * np.where(net_kw[envs] > 0, 1, FULLY_SHED)).T
        w, total = found[envs].T, self._nearness @ weight
        for _ in range(ITERATIONS if len(envs) else 0):
            saved = self._nearness @ (weight * to_live * (self._share @ w))
            w = (w * total / saved.clip(min=1e-30)).clip(max=1 / LEAST_RELIEF)
        found[:], found[envs] = 0, w.T
        return found
