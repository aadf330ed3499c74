"""The hour's kWh and counts, and what they cost."""

import numpy as np

from lsoc_env.base.arrays import Array, Packed, kernel, packed
from lsoc_env.engine.buffers import LoadBuffers
from lsoc_env.engine.settlement import REVENUE, UNSERVED_KVA
from lsoc_env.model.part import Hour
from lsoc_env.model.problem import Problem

# The first columns of a ledger. The parts' tallies follow, and then the dollars by kind.
COMMON = ("lost_kwh", "cut_off_kwh", "shed_kwh", "feeders_failed")
LOST, CUT_OFF, SHED, FAILURES = range(4)


class Ledger:
    """Rows (batch, names) that say what happened in an hour. They are the `info` of a step.

    cut_off_kwh = Σ_{loads cut off} (net_load + generation_kw)
    lost_kwh    = cut_off_kwh + Σ the parts' losses
    KIND_usd    = Σ_{quantities of that kind} price · quantity
    """

    def __init__(self, problem: Problem) -> None:
        parts, loads = problem.parts, problem.grid.loads
        tallies = [*COMMON, *(name for part in parts for name in part.tallies)]
        prices = problem.prices if problem.dollars else ()
        self.costs = list(dict.fromkeys(f"{kind}_usd" for _, kind, _ in prices))
        self.names = tallies + self.costs
        priced = [(tallies.index(name), self.names.index(f"{k}_usd")) for name, k, _ in prices]
        nominal_kva = max(loads.kva.sum(), 1e-9)
        accounts = (
            loads.generation_kw,
            problem.failures.scheduled,
            np.array([tallies.index(name) for p in parts for name in p.losses], np.int64),
            np.array(priced, np.int64).reshape(-1, 2),  # the columns of a quantity and of its cost
            np.array([usd for *_, usd in prices], float),
            tallies.index("overheated_kwh") if "overheated_kwh" in tallies else -1,
            nominal_kva / max(loads.kw.sum(), 1e-9),
            float(loads.kva @ problem.margin / nominal_kva),  # the mean margin, per kVA
        )
        self._accounts = packed(accounts)

    def close(self, hour: Hour, loads: LoadBuffers, rows: Array, totals: Array) -> Array | None:
        """Complete the rows, and add the loads that are cut off to `loads.lost_kw`.

        Returns the sum of the costs (batch,), if there are any.
        """
        when, usd = (hour.index, hour.out, hour.next_out), np.zeros(len(rows))
        _close(self._accounts, *when, hour.served, loads[:], rows, totals, usd)
        return usd if self.costs else None


@kernel
def _close(
    accounts: Packed,
    hour: Array,
    out: Array,
    next_out: Array,
    served: Array,
    loads: LoadBuffers,
    rows: Array,
    totals: Array,
    cost_usd: Array,
) -> None:
    generation_kw, scheduled, losses, priced, prices, overheated, kva_per_kw, margin = accounts
    loads = LoadBuffers(*loads)
    net_load_kw, shed_kw, lost_kw = loads.net_load_kw, loads.shed_kw, loads.lost_kw
    for env in range(len(rows)):
        row, t, cut_off, shed = rows[env], hour[env], 0.0, 0.0
        for load in range(net_load_kw.shape[1]):  # embedded generation is lost with its bus
            cut_off += (net_load_kw[env, load] + generation_kw[load]) * (not served[env, load])
        for load in range(lost_kw.shape[1] if cut_off else 0):
            gross_kw = net_load_kw[env, load] + generation_kw[load]
            lost_kw[env, load] += gross_kw * (not served[env, load])
        for c in range(shed_kw.shape[1]):
            shed += shed_kw[env, c]
        row[LOST], row[CUT_OFF], row[SHED] = cut_off, cut_off, shed
        for column in losses:
            row[LOST] += row[column]
        for f in range(out.shape[1]):
            planned = scheduled[t + 1, f] > scheduled[t, f]
            row[FAILURES] += next_out[env, f] and not (out[env, f] or planned)
        if overheated >= 0:
            totals[env, UNSERVED_KVA] += kva_per_kw * row[overheated]
            totals[env, REVENUE] -= margin * kva_per_kw * row[overheated]
        for at, usd in enumerate(prices):
            row[priced[at, 1]] += usd * row[priced[at, 0]]
            cost_usd[env] += usd * row[priced[at, 0]]
