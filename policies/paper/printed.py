"""The look-ahead as the paper prints it, with angles, flows and z as variables.

It is the reference for tests and benchmarks. It shares with the fast model nothing but the
Problem, A(q) and the solver interface.
"""

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.flow.primary import aggregation_of
from lsoc_env.grid.model import CABLE, SUPPLY
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import State
from policies.lookahead.forecast import Scenario, expected_scenario
from policies.lookahead.solvers import CP_SAT_SCALE, GAP, Program


def solve_as_printed(
    problem: Problem, state: State, hours: int, solver: str, gap: float = GAP
) -> tuple[float, Array]:
    """The optimum of (11) under (4) to (10), and its plan (loads, hours) of level indices."""
    if problem.is_ac:
        raise ValueError("the paper prints its look-ahead for DC flow alone")
    program, scenario = Program(), expected_scenario(problem, state, hours)
    y = one_level_per_hour(program, problem, state, hours)
    minimum_dwell(program, problem, state, y)
    # On CP-SAT's lattice an equality between flows holds only to within a few steps.
    play = 4 / CP_SAT_SCALE if solver == "cp-sat" else 0.0
    for hour in range(hours):
        _Hour(program, problem, scenario, hour, play).add(y[:, hour])
    result = program.solve(solver, 1_000_000, gap=gap)
    assert result.values is not None
    return result.objective, np.append(result.values, -1)[y].argmax(-1)


def one_level_per_hour(program: Program, problem: Problem, state: State, hours: int) -> Array:
    """y (loads, hours, levels) under (4), Σ_k y[t, k] = 1. Hours already notified are fixed."""
    contracts = problem.contracts
    hour, level = np.arange(hours), np.arange(contracts.levels.shape[1])
    notified = state.notified[0, hour.clip(max=contracts.depth - 1)].T[..., None] == level
    lower = notified & (hour < contracts.notice_hours[:, None])[..., None]
    y = program.variables(lower.shape, lower * 1.0, contracts.exists[:, None] * 1.0, integer=True)
    program.add(program.rows((*y.shape[:2], 1), 1.0, 1.0), y)
    return y


def minimum_dwell(program: Program, problem: Problem, state: State, y: Array) -> None:
    """z counts the hours at a level (5), and the level stays while z is short of ρ (6).

    With ρ the `dwell`, for each level, in the order of the rows:

        z[t] ≤ most · y[t]
        z[t] ≤ z[t − 1] + 1
        z[t] ≥ z[t − 1] + 1 − (most + 1) · (1 − y[t])
        z[t − 1] ≥ dwell · (y[t − 1] − y[t])
    """
    contracts = problem.contracts
    for load, notice in enumerate(contracts.notice_hours):
        dwell, n_levels = contracts.dwell_hours[load], y.shape[2]
        most = float(dwell.max() + y.shape[1])
        in_force = (np.arange(n_levels) == state.notified[0, -1, load]) * 1.0
        hours_in_force = in_force * (dwell - state.locked[0, load])
        y_before = program.variables(n_levels, in_force, in_force, integer=True)
        z_before = program.variables(n_levels, hours_in_force, hours_in_force, integer=True)
        for y_now in y[load, notice:]:
            z = program.variables(n_levels, 0.0, most, integer=True)
            program.require(n_levels, [(z, 1), (y_now, -most)], upper=0.0)
            program.require(n_levels, [(z, 1), (z_before, -1)], upper=1.0)
            program.require(n_levels, [(z, -1), (z_before, 1), (y_now, most + 1)], upper=most)
            stays = [(y_before, dwell), (y_now, -dwell), (z_before, -1)]
            program.require(n_levels, stays, upper=0.0)
            y_before, z_before = y_now, z


class _Hour:
    """The network constraints and the objective of one hour."""

    def __init__(
        self, program: Program, problem: Problem, scenario: Scenario, hour: int, play: float
    ) -> None:
        self.program, self.problem, self.play = program, problem, play
        self.out, self.kva = scenario.out[hour], scenario.demand_kva[hour]
        delivered_kva = self.kva[problem.contracts.load] * scenario.delivered[hour]
        self.cut_kva = delivered_kva[:, None] * problem.contracts.levels
        self.most_kw = np.ceil(self.kva.sum() + problem.grid.loads.generation_kw.sum())

    def add(self, y: Array) -> None:
        grid, weights, radial = self.problem.grid, self.problem.weights, self.problem.network.radial
        lines = np.flatnonzero(np.isin(grid.feeders.kind, [CABLE, SUPPLY]))
        flow = self.program.variables(len(lines), -self.most_kw, self.most_kw)
        taken = self.transformer_flows(y)
        self.flow_follows_angles(lines, flow)
        self.conservation(lines, flow, taken)
        cable = grid.feeders.kind[lines] == CABLE
        size = self.magnitude(flow[cable])
        loss = self.problem.loss_factor * grid.branches.r[lines[cable]]
        self.program.reward(size, -weights.cost * loss)
        self.penalty(size, lines[cable], weights.cable_tier1, 1.0)
        self.penalty(size, lines[cable], weights.cable_tier2, weights.cable_threshold)
        size = self.magnitude(taken[: len(radial.transformers)])
        self.penalty(size, radial.transformers, weights.transformer_tier1, 1.0)
        self.penalty(
            size, radial.transformers, weights.transformer_tier2, weights.transformer_threshold
        )

    def transformer_flows(self, y: Array) -> Array:
        """Equation (9), and the revenue of (2). Generation is bought at the price of injection.

        taken[j] = power_factor[j] · Σ_l shares[l, j] · (kva[l] − Σ_k cut_kva[l, k] · y[l, k])
                   − generation_kw[j]
        """
        program, problem, weights = self.program, self.problem, self.problem.weights
        aggregation, curtailable = aggregation_of(problem.grid), problem.contracts.load
        shares, served = aggregation.shares(self.out), problem.network.served(self.out)
        generation_kw = problem.grid.loads.generation_kw @ shares
        full_kw = aggregation.power_factor * (self.kva @ shares) - generation_kw
        taken = program.variables(len(full_kw), -self.most_kw, self.most_kw)
        rows = program.require(len(full_kw), [(taken, 1)], full_kw - self.play, full_kw + self.play)
        entries = shares[curtailable].tocoo()
        per_kva = aggregation.power_factor[entries.col] * entries.data
        program.add(
            rows[entries.col, None], y[entries.row], per_kva[:, None] * self.cut_kva[entries.row]
        )
        above_feeders = shares.sum(1) == 0
        earns = served * (
            weights.revenue - weights.cost * above_feeders * problem.grid.loads.power_factor
        )
        program.offset += earns @ self.kva - weights.cost * generation_kw.sum()
        program.reward(y, -earns[curtailable, None] * self.cut_kva)
        return taken

    def flow_follows_angles(self, lines: Array, flow: Array) -> None:
        """Equation (7): flow = η · (angle[start] − angle[end]), with η = 0 on a feeder that is out.

        η is 1 / reactance, scaled so that the coefficients are near 1.
        """
        program, grid = self.program, self.problem.grid
        reactance = (grid.branches.x * grid.branches.tap)[lines]
        start, end = grid.branches.start[lines], grid.branches.end[lines]
        buses, at = np.unique(np.r_[start, end], return_inverse=True)
        widest = np.ceil(self.most_kw * reactance.sum() / np.median(reactance))
        reach = np.where(np.isin(buses, grid.sources.bus), 0.0, widest)
        angle = program.variables(len(buses), -reach, reach)[at].reshape(2, -1)
        is_out = np.append(self.out, False)[grid.feeders.of_branch[lines]]
        eta = np.median(reactance) / reactance * ~is_out
        play = self.play * (1 + eta)
        program.require(len(lines), [(flow, 1), (angle[0], -eta), (angle[1], eta)], -play, play)

    def conservation(self, lines: Array, flow: Array, taken: Array) -> None:
        """Equation (8) at each bus, and the cost in (2) of the power injected.

        Σ flow in − Σ flow out − Σ taken + injected = 0
        """
        program, grid, radial = self.program, self.problem.grid, self.problem.network.radial
        port_bus = np.r_[
            grid.branches.start[radial.transformers], grid.loads.bus[radial.port_loads]
        ]
        ends = [grid.branches.end[lines], grid.branches.start[lines], port_bus, grid.sources.bus]
        buses = np.unique(np.concatenate(ends))
        rows = program.rows(len(buses), 0.0, 0.0)
        injected = program.variables(len(grid.sources.bus), -self.most_kw, self.most_kw)
        terms = [(flow, 1), (flow, -1), (taken, -1), (injected, 1)]
        for bus, term in zip(ends, terms, strict=True):
            program.add(rows[np.searchsorted(buses, bus)], *term)
        program.reward(injected, -self.problem.weights.cost)

    def magnitude(self, flow: Array) -> Array:
        """Variables size ≥ ±flow, which their costs press down to |flow|."""
        size = self.program.variables(len(flow), 0.0, self.most_kw)
        for sign in (1.0, -1.0):
            self.program.require(len(flow), [(size, 1), (flow, sign)], lower=0.0)
        return size

    def penalty(self, size: Array, branches: Array, weight: float, threshold: float) -> None:
        """One tier of (3): it costs weight · excess / limit_kw, where excess ≥ size − limit_kw."""
        limit_kw = threshold * self.problem.rating_kva[branches]
        excess = self.program.variables(len(size), 0.0, self.most_kw)
        self.program.require(len(size), [(size, 1), (excess, -1)], upper=limit_kw)
        self.program.reward(excess, -weight / limit_kw)
