"""Putting the resources' constraints together, and reading an action from a solution."""

from typing import Protocol

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.model.state import State
from lsoc_env.valuation.currents import for_customers
from policies.choices import within_rules
from policies.event.constraints.batteries import BatteryStorage
from policies.event.constraints.curtailment import Curtailment
from policies.event.constraints.formulation import Formulation
from policies.event.constraints.generators import GeneratorFleet, promising_sites
from policies.event.constraints.intervals import CurtailmentIntervals
from policies.event.constraints.solar import SolarOutput, promising_panels
from policies.event.constraints.vehicles import VehicleCharging


class Family(Protocol):
    """One kind of resource. It adds its variables and constraints when it is made."""

    def choose(self, values: Array, hour: int, state: State, round_up_from: float) -> Array:
        """Its entries of the action in this hour of the solution `values`, whose state is `state`.

        A relaxed plan may use a share of a unit. `round_up_from` is the share at which the unit is
        used in full; each family's `choose` gives its exact rule.
        """


def add_resources(model: Formulation, marginal_value: Array | None) -> dict[str, Family]:
    """Add the contracts and each kind of resource, in the order in which they act in the env.

    With a `marginal_value` (hours, controlled) of a kW less at each load, the contracts take their
    quicker form, and the panels and generators' sites that cannot gain at it are left out.

    What a load takes while it is cut off is lost:

        objective −= prices.cut_off · change[t]     in the hours without supply
    """
    problem, families = model.problem, dict[str, Family]()
    if marginal_value is None:
        families["contracts"] = Curtailment(model)
    else:
        families["contracts"] = CurtailmentIntervals(model, for_customers(problem, marginal_value))
    model.reactive_balance()
    floor_kw = model.least_kw.clip(max=0)  # 0, unless embedded generation can export by itself
    if problem.vehicles:
        families["vehicles"] = VehicleCharging(model, problem.vehicles)
    if solar := problem.solar:
        adjustable = np.ones(len(solar), bool)
        if marginal_value is not None:
            adjustable = promising_panels(model, solar, marginal_value.real)
        families["solar"] = SolarOutput(model, solar, adjustable)
    if problem.batteries:
        families["batteries"] = BatteryStorage(model, problem.batteries)
    if units := problem.generators:
        is_goal = np.ones(len(units.load), bool)
        if marginal_value is not None:
            is_goal = promising_sites(model, units, marginal_value.real)
        families["generators"] = GeneratorFleet(model, units, is_goal)
    model.load_balance(floor_kw)
    model.program.reward(model.change, -model.prices.cut_off * ~model.idle.served)
    return families


def requests(
    model: Formulation,
    families: dict[str, Family],
    values: Array,
    state: State,
    round_up_from: float,
) -> Array:
    """The action for the hour of `state`, as far as the rules allow it."""
    hour = int(state.hour[0] - model.state.hour[0])
    wanted = [family.choose(values, hour, state, round_up_from) for family in families.values()]
    return np.asarray(within_rules(model.problem, state, np.concatenate(wanted))[0])
