"""Predicted loadings, and their derivatives with respect to each load.

Under given outages the flows are linear in what the loads draw: f = H i + a constant, where H is
the PTDF as the outage distribution factors change it. In AC all three are complex. For a
component c and a load l,

    loading[c] = |f[c]| / rating[c]
    ∂ loading[c] / ∂ kW[l] = Re(conj(f[c]) / |f[c]| / rating[c] · H[c, l] · ∂ i[l] / ∂ kW[l])

where ∂ i / ∂ kW is 1 for real power alone, and `per_kw` for a customer's demand.
A weighted sum of these derivatives takes one product with Hᵀ, and never forms H.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array, frozen
from lsoc_env.base.errors import InputError
from lsoc_env.base.threads import one_blas_thread
from lsoc_env.engine.buffers import HourBuffers
from lsoc_env.engine.flows import Flows
from lsoc_env.engine.outages import Rows
from lsoc_env.engine.settlement import Settlement
from lsoc_env.model.expected import Expectation
from lsoc_env.model.observed import is_batch, observed_states
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import Observation


class Derivatives(NamedTuple):
    """Derivatives per kW more that a load takes from the grid. In DC flow the two are equal.

    Attributes:
        demand: (..., loads) for a kW of the customers' demand, with the reactive power that goes
            with it. A contract sheds this.
        real_power: (..., loads) for a kW of real power alone, as a generator gives it or a battery
            takes it.
    """

    demand: Array
    real_power: Array


class Sensitivities:
    """Predicts the loadings of transformers, and tells how each load changes them.

    The derivatives are the power transfer distribution factors (PTDF) under the present outages,
    divided by the ratings. The object remembers the last outages of each env, which saves time and
    changes no result, so give each thread its own. Results are in single precision.

    Args:
        problem: The task's Problem, as in `env.unwrapped.problem`.
        cables: Whether cables follow the transformers among the components. Of cable sections
            that carry one flow, only the one with the lowest rating is listed.
        loads: (loads,) the indices of the loads for which derivatives are wanted; all by default.

    Attributes:
        problem: As it was given.
        name: (components,) each component's name in the grid.
        rating_kw: (components,) the flow in kW at which each has a loading of 1. In AC flow it is
            in kVA at a voltage of 1 per unit.
        n_transformers: How many of the components are transformers. They come first, in the order
            of the observation's `loading`.
        loads: (loads,) the indices to which the last axis of the derivatives belongs.
    """

    def __init__(
        self, problem: Problem, cables: bool = False, loads: Sequence[int] | Array | None = None
    ) -> None:
        network, radial, limit_kw = problem.network, problem.network.radial, problem.costs.limit_kw
        self.problem, self.n_transformers = problem, len(radial.transformers)
        components = np.arange(self.n_transformers)
        if cables:
            sections = self.n_transformers + np.argsort(
                limit_kw[self.n_transformers :], kind="stable"
            )
            weakest = sections[np.unique(radial.edge[sections], return_index=True)[1]]
            components = np.r_[components, weakest]
        self.name = frozen(problem.grid.branches.name[radial.branch[components]])
        self.rating_kw = frozen(limit_kw[components].astype(np.float32))
        self.loads = frozen(
            network.loads if loads is None else _integers(loads, "loads", len(network.loads) - 1)
        )
        self._edge = radial.edge[components]
        self._dtype = np.dtype(np.complex64 if network.is_ac else np.float32)
        self._ptdf = network.intact.block(self.loads, self._dtype)  # of the intact grid
        self._flows = Flows(problem, 1)
        self._settlement: Settlement | None = None

    def predict(
        self, observation: Observation, hours_ahead: Sequence[int] | Array = (0,)
    ) -> "Prediction":
        """Predict the loadings if every action is 0 from now on, and no feeder changes.

        Notices run to the end of their dwell period, with mean compliance, and their rebound
        follows. Vehicles charge as usual and solar is at full power. Demand and cloud take their
        expected values.

        Args:
            observation: One env's or a vector env's, with no wrapper's changes.
            hours_ahead: (hours ahead,) whole hours, where 0 is the hour about to be played. Any
                past the episode's last hour stand for that one.

        Returns:
            A `Prediction`, which has the loadings and gives their derivatives.
        """
        problem, state = self.problem, observed_states(self.problem, observation)
        state = state._replace(hour=state.hour.clip(max=problem.hours - 1))
        ahead = np.minimum(
            _integers(hours_ahead, "hours_ahead"), problem.hours - 1 - state.hour[:, None]
        )
        with one_blas_thread:
            served = self._under(state.out).outages.served.copy()
            buffers = self._solve(Expectation(problem, state, ahead, served), *ahead.shape)
        flow = problem.network.edge_flows(buffers.port_flow).astype(self._dtype, copy=False)
        flow = flow.take(self._edge, 1).reshape(*ahead.shape, len(self.name))
        net_load_kw = buffers.loads.net_load_kw.astype(np.float32).reshape(*ahead.shape, -1)
        return Prediction(self, state.out, flow, net_load_kw, served, is_batch(observation))

    def _under(self, out: Array) -> Flows:
        """The flows of a batch of envs that have the feeders `out` (batch, feeders)."""
        if len(self._flows.outages.served) != len(out):
            self._flows, self._settlement = Flows(self.problem, len(out)), None
        self._flows.outages.update(np.arange(len(out)), out)
        return self._flows

    def _solve(self, expected: Expectation, batch: int, count: int) -> HourBuffers:
        """Loads and flows as a step finds them, with `count` rows for each env."""
        if self._settlement is None or len(self._settlement.buffers.port_flow) != batch * count:
            self._settlement = Settlement(self.problem, self._flows, batch * count)
        rows, buffers = Rows.of(np.arange(batch).repeat(count)), self._settlement.buffers
        buffers.loads.factor[:] = expected.factor
        self._settlement.loads(rows, expected.state, np.zeros(expected.customers_kw.shape), buffers)
        buffers.loads.rebound_kw[:] = expected.customers_kw  # so that it has its reactive power
        expected.add_resources(buffers.loads.net_load_kw)
        self._flows.actual(rows, expected.state, buffers)
        return buffers

    def _backward(self, out: Array, weights: Array) -> Derivatives:
        """weights · H (batch, rows, loads), for weights (batch, rows, components) on the flows."""
        network, n = self.problem.network, self.n_transformers
        batch, count = weights.shape[:2]
        by_row = weights.reshape(batch * count, -1)
        on_ports = np.zeros((len(by_row), network.radial.n_ports), network.dtype)
        on_ports[:, :n] = by_row[:, :n]
        if len(with_cables := np.flatnonzero(by_row[:, n:].any(1))):
            on_edges = np.zeros((len(with_cables), len(network.radial.parent)), network.dtype)
            on_edges[:, self._edge[n:]] = by_row[with_cables, n:]
            on_ports[with_cables] += network.port_weights(on_edges)
        with one_blas_thread:
            flows = self._under(out)
            on_loads = flows.at_loads(Rows.of(np.arange(batch), count), on_ports, self._ptdf.T)
        on_loads = on_loads.reshape(batch, count, -1) * flows.outages.served[:, None, self.loads]
        per_kw = network.per_kw[self.loads].astype(self._dtype)
        return Derivatives(demand=(on_loads * per_kw).real, real_power=on_loads.real)


class Prediction:
    """What `Sensitivities.predict` returns. For a batch, every array leads with an axis of envs.

    Attributes:
        loading: (hours ahead, components) flow over rating, before any load is lost at a limit.
        net_load_kw: (hours ahead, all loads) the kW that each load takes, or would take if it had
            a supply.
        served: (all loads,) whether each has a supply. The others' derivatives are 0.
    """

    def __init__(
        self,
        model: Sensitivities,
        out: Array,
        flow: Array,
        net_load_kw: Array,
        served: Array,
        batched: bool,
    ) -> None:
        self._model, self._out, self._flow = model, out, flow
        self._envs = slice(None) if batched else 0
        self.loading = np.abs(flow[self._envs])
        self.loading /= model.rating_kw
        self.net_load_kw, self.served = net_load_kw[self._envs], served[self._envs]

    def gradient(self, weights: Array) -> Derivatives:
        """Differentiate a weighted sum of the loadings, in one pass that never forms the Jacobian.

        Args:
            weights: (hours ahead, components), or any shape that broadcasts to that of `loading`.
                The pass is quickest where most weights are exactly 0.

        Returns:
            `Derivatives` (hours ahead, loads) of Σ over components of weight · loading, per kW.
        """
        try:
            weights = np.broadcast_to(weights, self.loading.shape)
        except ValueError:
            raise InputError(
                f"weights of the shape {np.shape(weights)} do not fit {self.loading.shape}"
            ) from None
        on_flows = self._loading_per_flow()
        on_flows *= weights
        found = self._model._backward(self._out, on_flows)
        return Derivatives(*(part[self._envs] for part in found))

    def jacobian(self) -> Derivatives:
        """Differentiate every loading. On Event each of the two arrays takes 2 MB an hour.

        Returns:
            `Derivatives` (hours ahead, components, loads) of the loadings, per kW.
        """
        batch, hours, count = self._flow.shape
        found = np.empty((2, batch, hours, count, len(self._model.loads)), np.float32)
        for hour, per_flow in enumerate(self._loading_per_flow().swapaxes(0, 1)):
            found[:, :, hour] = self._model._backward(self._out, per_flow[:, None] * np.eye(count))
        return Derivatives(*found[:, self._envs])

    def _loading_per_flow(self) -> Array:
        """∂ loading / ∂ flow: the one place where the direction of the flows matters."""
        size = np.abs(self._flow)
        size *= self._model.rating_kw
        size += np.finfo(size.dtype).tiny  # a flow of 0 has the derivative 0
        return np.asarray(self._flow.conj() * np.reciprocal(size, out=size))


def _integers(values: Sequence[int] | Array, name: str, most: float = np.inf) -> Array:
    array = np.array(values)
    is_list = array.ndim == 1 and len(array) and array.dtype.kind in "iu"
    if not is_list or array.min() < 0 or array.max() > most:
        limit = f"from 0 to {most}" if most < np.inf else "of at least 0"
        raise InputError(f"{name} must be a list of whole numbers {limit}, not {values!r}")
    return array.astype(np.int64)
