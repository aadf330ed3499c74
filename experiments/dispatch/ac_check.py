"""A plan run hour by hour in AC, beside what the linear model, DC or AC, expects."""

from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.flow.ac import solve_ac
from lsoc_env.grid.model import SECONDARY, UNRATED_KVA, Grid
from lsoc_env.model.problem import Problem


def served_kva(problem: Problem, levels: Array) -> Array:
    """(hours, loads) under `levels` (hours, curtailable), with mean compliance."""
    kva = problem.demand.forecast_kva[0].copy()
    kva[:, problem.contracts.load] *= 1 - levels * problem.contracts.compliance
    return kva


class Supply(NamedTuple):
    """Arrays (hours, loads), with no failure beyond the scheduled ones."""

    demand_kw: Array
    is_cut_off: Array  # from every substation
    unsupplied_kw: Array  # is_cut_off · [demand_kw + more_kw]⁺

    @staticmethod
    def of(problem: Problem, more_kw: Array) -> "Supply":
        """`more_kw` is negative where a generator or a battery feeds a load."""
        kw = problem.demand.forecast_kva[0] * problem.grid.loads.power_factor
        cut_off = ~np.array(list(map(problem.network.served, problem.failures.scheduled[:-1])))
        return Supply(kw, cut_off, cut_off * (kw + more_kw.real).round(3).clip(min=0))

    @property
    def is_dark(self) -> Array:
        """(hours,) whether the grid carries no load at all."""
        has_demand = self.demand_kw > 0
        return np.asarray(has_demand.any(1) & ~(has_demand & ~self.is_cut_off).any(1))


def model_name(problem: Problem) -> str:
    """What the tables call the linear model on which the policy plans."""
    return "linear" if problem.is_ac else "DC"


def rated_mains(grid: Grid) -> Array:
    """The secondary lines that have a rating."""
    mains = grid.of_kind(SECONDARY)
    return np.asarray(mains[grid.branches.rating_kva[mains] < UNRATED_KVA])


def linear_flows(problem: Problem, levels: Array, more_kw: Array) -> Array:
    """Edge flows (hours, edges), with no failure beyond the scheduled ones."""
    network = problem.network
    net_load = network.net_load(served_kva(problem, levels)) + np.conj(more_kw)
    hours = zip(problem.failures.scheduled, net_load[:, None], strict=False)
    return network.edge_flows(np.vstack([network.port_flows(*hour) for hour in hours]))


class AcCheck(NamedTuple):
    """Loadings are shares of the true ratings, (hours, components). AC is NaN where it diverged."""

    ac: Array  # of apparent power; of current where the linear model is AC too
    dc: Array  # by the linear model
    voltage_pu: Array  # (hours, 2) lowest and highest
    mains: Array  # (hours, rated mains) in AC. No policy sees them, so they are only reported.

    @property
    def diverged(self) -> Array:
        return np.asarray(np.isnan(self.voltage_pu[:, 0]))

    @property
    def overload(self) -> Array:
        """(hours,) the sum of all loadings above 1."""
        return np.asarray((self.ac - 1).clip(min=0).sum(1))

    def missed(self, problem: Problem) -> Array:
        """Where AC finds an overload that the problem's ratings let DC miss."""
        branch = problem.network.radial.branch
        allowed = problem.rating_kva[branch] / problem.grid.branches.rating_kva[branch]
        return np.asarray((self.ac > 1) & (self.dc <= allowed))

    def tightened(self, problem: Problem) -> Array:
        """Ratings under which DC would see each AC overload begin where AC does."""
        branch, rating = problem.network.radial.branch, problem.rating_kva.copy()
        ratio = np.divide(self.dc, self.ac, out=np.ones_like(self.dc), where=self.ac > 1)
        true_rating = problem.grid.branches.rating_kva[branch]
        rating[branch] = np.minimum(rating[branch], true_rating * ratio.min(0).clip(min=0.25))
        return rating


def check_in_ac(problem: Problem, levels: Array, more_kw: Array) -> AcCheck:
    grid, radial = problem.grid, problem.network.radial
    rating = grid.branches.rating_kva[radial.branch]
    dc = np.abs(linear_flows(problem, levels, more_kw))[:, radial.edge] * radial.share / rating
    ac, voltage = np.full_like(dc, np.nan), np.full((problem.hours, 2), np.nan)
    mains = rated_mains(grid)
    in_mains = np.full((problem.hours, len(mains)), np.nan)
    for hour, kva in enumerate(served_kva(problem, levels)):
        if solution := solve_ac(grid, problem.failures.scheduled[hour], kva, more_kw[hour]):
            size = solution.apparent_kva
            if problem.is_ac:
                ends = problem.network.branch_ends(problem.failures.scheduled[hour])
                size = np.nan_to_num(np.abs(solution.out_kva) / solution.voltage_pu[ends])
            ac[hour] = size[radial.branch] / rating
            in_mains[hour] = size[mains] / grid.branches.rating_kva[mains]
            voltage[hour] = np.nanmin(solution.voltage_pu), np.nanmax(solution.voltage_pu)
    return AcCheck(ac, dc, voltage, in_mains)
