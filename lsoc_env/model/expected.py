"""What to expect some hours ahead, if every entry of the action is 0 and no feeder changes."""

import numpy as np

from lsoc_env.base.arrays import Array, Packed, kernel
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import State


class Expectation:
    """For the hours `ahead` (batch, count) of a batch's States, which must lie within the episode.

        demand   = forecast · (1 + persistence^ahead · error @ loadings) · demand_factor
        net_load = demand − embedded generation − shed + rebound + vehicles − solar

    `served` (batch, loads) tells which loads have a supply, now and throughout. Results have a
    row for each env and hour ahead, env after env.

    Attributes:
        state: (rows,) the States with the hour and the expected error. Nothing else is in them.
        factor: (rows,) the weather's factor on demand.
        customers_kw: (rows, curtailable) rebound − shed.
    """

    def __init__(self, problem: Problem, state: State, ahead: Array, served: Array) -> None:
        self._problem, self._ahead = problem, ahead.reshape(-1, 1)
        self._part_state = problem.named(state.part_state)
        self._env = env = np.arange(len(ahead)).repeat(ahead.shape[1])
        error = (state.error[env] * problem.demand.persistence**self._ahead).astype(np.float32)
        self.state = state.take(slice(0))._replace(
            hour=state.hour[env] + ahead.ravel(), day=state.day[env], error=error
        )
        hours = (state.hour[:, None] + np.arange(ahead.max() + 1)).clip(max=problem.hours - 1)
        factor = np.ones(hours.shape)
        if problem.weather:
            factor = problem.weather.demand_factor(self._part_state, hours)
        self.factor = factor[env, ahead.ravel()]
        customers_kw = self._rebound_less_shed(state, ahead, hours, factor, served)
        self.customers_kw = customers_kw.reshape(ahead.size, -1)

    def add_resources(self, net_load_kw: Array) -> None:
        """Add to the demand `net_load_kw` (rows, loads) what contracts and sources do unbidden."""
        problem, ahead, when = self._problem, self._ahead, (self.state.day, self.state.hour)
        net_load_kw[:, problem.contracts.load] += self.customers_kw
        if hubs := problem.vehicles:
            # Until the next arrival a hub charges what it owes now; after it, a whole day's energy.
            since = hubs.since[when]
            owed_now = self._part_state["owed_kwh"][self._env] - hubs.kw * ahead
            owed = np.where(since < ahead, hubs.kwh - hubs.kw * since, owed_now)
            np.add.at(net_load_kw.T, hubs.load, (owed.clip(0, hubs.kw) * (since < hubs.stay)).T)
        if solar := problem.solar:
            mean = solar.most_cloud / 2
            cloud = mean + solar.persistence**ahead * (self._part_state["cloud"][self._env] - mean)
            offered_kw = np.outer(solar.kw, solar.sun[when] * (1 - cloud.T))
            least_kw = net_load_kw[:, solar.load].clip(max=0)
            if solar.exports is not None:
                least_kw[:, np.isin(solar.load, solar.load[solar.exports])] = -np.inf
            np.subtract.at(net_load_kw.T, solar.load, offered_kw)
            net_load_kw[:, solar.load] = np.maximum(net_load_kw[:, solar.load], least_kw)

    def _rebound_less_shed(
        self, state: State, ahead: Array, hours: Array, factor: Array, served: Array
    ) -> Array:
        """kW (batch, count, curtailable). `hours` and `factor` have every hour on the way."""
        problem = self._problem
        contracts, demand, rebound = problem.contracts, problem.demand, problem.rebound
        per_level = contracts.compliance * problem.grid.loads.power_factor[contracts.load]
        delivered = contracts.levels * per_level[:, None]  # (curtailable, most levels)
        release = contracts.notice_hours + state.locked  # in so many hours the last dwell ends
        errors = state.error @ demand.loadings[:, contracts.load]  # now, as shares of the forecast
        notices = contracts.load, delivered, state.notified, release, served
        outlook = demand.forecast_kva, state.day, hours, factor, errors, float(demand.persistence)
        due_kwh, share, pace = np.zeros(state.locked.shape), 0.0, 0.0
        if rebound:
            due_kwh[:] = self._part_state["rebound_due_kwh"]
            share, pace = float(rebound.settings.share), 1 / rebound.settings.hours
        return _run_out(notices, outlook, due_kwh, share, pace, ahead)


@kernel
def _run_out(
    notices: Packed, outlook: Packed, due_kwh: Array, share: float, pace: float, ahead: Array
) -> Array:
    """A contract keeps its last notified level until its dwell period ends, and is then released.

    shed    = level · compliance · demand
    rebound = pace · due    at level 0, else 0
    due'    = due + share · shed − rebound
    """
    loads, delivered, notified, release, served = notices
    forecast_kva, day, hours, factor, errors, persistence = outlook
    batch, depth, n_contracts = notified.shape
    found, change_kw = np.zeros((*ahead.shape, n_contracts)), np.empty(hours.shape[1])
    for env in range(batch):
        for c, load in enumerate(loads):
            due, error = due_kwh[env, c], errors[env, c]
            if not served[env, load] or not (due or notified[env, :, c].any()):
                continue
            for step, hour in enumerate(hours[env]):
                level = notified[env, min(step, depth - 1), c]
                if level and step < release[env, c]:
                    kva = forecast_kva[day[env], hour, load] * max(1 + error, 0.0)
                    shed = delivered[c, level] * kva * factor[env, step]
                    change_kw[step], due = -shed, due + share * shed
                else:
                    change_kw[step], due = pace * due, due - pace * due
                error *= persistence
            for column, step in enumerate(ahead[env]):
                found[env, column, c] = change_kw[step]
    return found
