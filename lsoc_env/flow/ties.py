"""Picking up a failed feeder through a tie.

The fault is taken to be in the feeder's first section, which is opened. A tie to a neighbour that
has not failed is closed, and the feeder's whole load T crosses it. On the radial sums that is a
port that takes T at the neighbour's end of the tie, and one that gives T at the other. In AC,
T is a current, and passes through any regulators between the tie and the two feeders' heads.
"""

import numpy as np

from lsoc_env.base.arrays import Array, kernel
from lsoc_env.flow.radial import Radial, sum_up
from lsoc_env.grid.model import Grid


class Transfers:
    """The ties' ends are the last ports, two for each. An *end* is an index among those."""

    def __init__(self, grid: Grid, radial: Radial, nominal_port_flow: Array) -> None:
        assert grid.open_points is not None
        self._first = radial.n_ports - grid.open_points.size
        self._port_feeder = radial.feeder[: self._first].copy()
        self._feeder = radial.feeder[self._first : radial.n_ports].copy()
        at_head = radial.at_head[self._first :]
        #: For the feeder at each end, the flow at the neighbour's head for a unit at its own.
        self._gain = at_head[np.arange(len(at_head)) ^ 1] / at_head
        self._ranked = np.argsort(-self._room_kw(grid, radial, nominal_port_flow), kind="stable")

    def _room_kw(self, grid: Grid, radial: Radial, nominal_port_flow: Array) -> Array:
        """For the feeder at each end: the least spare capacity on the way, if it were picked up."""
        room_kw, limit_kw = (
            np.empty(len(self._feeder)),
            grid.branches.rating_kva[radial.branch] / radial.share,
        )
        before = sum_up(nominal_port_flow[None], radial.parent)[0, radial.edge]
        for end, feeder in enumerate(self._feeder):
            port_flow, ends = (
                nominal_port_flow[None].copy(),
                np.full((1, len(grid.feeders.name)), -1),
            )
            ends[0, feeder] = end
            self.reroute(ends, port_flow)
            after = sum_up(port_flow, radial.parent)[0, radial.edge]
            room_kw[end] = (limit_kw - np.abs(after))[np.abs(after) > np.abs(before) + 1e-9].min(
                initial=np.inf
            )
        return room_kw

    def ends(self, out: Array) -> Array:
        """For feeders `out` (batch, feeders): the end through which each is picked up, or -1."""
        found = np.full(out.shape, -1)
        _choose(np.ascontiguousarray(out), self._ranked, self._feeder, found)
        return found

    def reroute(self, ends: Array, port_flow: Array) -> None:
        """Set the ties' ports in `port_flow` (rows, ports), with `ends` for each row."""
        _reroute(ends, self._port_feeder, self._gain, port_flow)

    def reroute_adjoint(self, ends: Array, weights: Array) -> None:
        """The transpose of `reroute`."""
        _reroute_adjoint(ends, self._port_feeder, self._gain, weights)


@kernel
def _choose(out: Array, ranked: Array, feeder: Array, found: Array) -> None:
    for env in range(len(out)):
        for end in ranked[::-1]:
            if out[env, feeder[end]] and not out[env, feeder[end ^ 1]]:
                found[env, feeder[end]] = end


@kernel
def _reroute(ends: Array, port_feeder: Array, gain: Array, port_flow: Array) -> None:
    first = len(port_feeder)
    for row in range(len(port_flow)):
        port_flow[row, first:] = 0
        for port, feeder in enumerate(port_feeder):
            end = ends[row, feeder]
            if end >= 0:
                port_flow[row, first + end] -= port_flow[row, port]
                port_flow[row, first + (end ^ 1)] += gain[end] * port_flow[row, port]


@kernel
def _reroute_adjoint(ends: Array, port_feeder: Array, gain: Array, weights: Array) -> None:
    first = len(port_feeder)
    for row in range(len(weights)):
        for port, feeder in enumerate(port_feeder):
            end = ends[row, feeder]
            if end >= 0:
                across = gain[end] * weights[row, first + (end ^ 1)]
                weights[row, port] += across - weights[row, first + end]
        weights[row, first:] = 0
