"""What a part of the world is: something with a state of its own, which acts in every hour."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array

NamedArrays = Mapping[str, Array]


class StateVariable(NamedTuple):
    """An array that a part keeps from hour to hour, and so a key of the observation.

    Attributes:
        size: The number of its entries in each env.
        low: The least that an entry can be.
        high: The most that an entry can be.
        of: `"load"`, `"feeder"`, `"transformer"` or `"bus"`, if each entry belongs to one of those.
            Graphs then lay it out there. By default it belongs to the whole city.
        at: (size,) the index of the load that each entry belongs to, if not every load has one.
        whole: Whether it holds whole numbers alone.
    """

    size: int
    low: float
    high: float
    of: str | None = None
    at: Array | None = None
    whole: bool = False


class Hour:
    """An hour of a batch of envs, as a part sees it. Each method says what it may write.

    Attributes:
        index: (envs,) the hour of the episode, from 0.
        day: (envs,) which of the Problem's days the episode is.
        out: (envs, feeders) whether each feeder is out.
        served: (envs, loads) whether each load has a supply.
        state: Every part's state variables by name, each (envs, size), in single precision.
        draws: The part's own random numbers by name, each (envs, size), uniform from 0 to 1.
        tally: What the parts have counted so far in the hour, by name, each (envs,). A resource's
            own tallies are (envs, units).
        choice: (envs, units) a resource's entries of the action, with 0 for a rejected request.
        shed_kw: (envs, contracts) the kW that each customer sheds under contract.
        net_load_kw: (envs, loads) the kW that each load takes from the grid, or would if supplied.
        loading: (envs, transformers) flow over rating, from `after_flows` on.
        lost_kw: (envs, loads) the kW cut off or shed at a thermal limit, from `after_flows` on.
        hazard: (envs, feeders) the failures per hour that parts add, from `after_flows` on.
        next_out: (envs, feeders) whether each is out in the next hour, in `after_failures`.
        core: Internal. What the compiled parts need besides.
    """

    index: Array
    day: Array
    out: Array
    served: Array
    state: NamedArrays
    draws: Any
    tally: NamedArrays
    choice: Array
    shed_kw: Array
    net_load_kw: Array
    loading: Array
    lost_kw: Array
    hazard: Array
    next_out: Array
    core: Any


class Part:
    """Something that you add to the world: a hazard, a cost, a kind of demand, or meters.

    Define the methods that it needs, in NumPy over a batch of envs. All envs share one object, so
    it keeps whatever changes in `hour.state`, and never in itself. See docs/your-parts.md.

    Attributes:
        changes_failures: Set it to True to write `hour.hazard` or `hour.next_out`.
        tallies: The names of what it counts in each hour. They become keys of `info`.
    """

    changes_failures: bool = False
    tallies: tuple[str, ...] = ()

    def state_variables(self) -> Mapping[str, StateVariable]:
        """Declare its state.

        Returns:
            Its variables by name. They begin at 0, unless `start` sets them.
        """
        return {}

    def draws(self) -> Mapping[str, int]:
        """Declare its chance.

        Returns:
            How many random numbers each env needs in an hour, by name.
        """
        return {}

    def prices(self) -> Mapping[str, tuple[str, float]]:
        """Declare its costs, which add to those of other parts.

        Returns:
            For a tally, its own or another's, the kind of cost and the dollars for one unit.
        """
        return {}

    def start(self, hour: Hour) -> None:
        """Set its state as an episode begins.

        Args:
            hour: It has `index`, `day`, `out`, `served`, `state` and `draws`.
        """

    def change_loads(self, hour: Hour) -> None:
        """Play its share of the hour after curtailment, and before any resource acts.

        Args:
            hour: It may write its own state and tallies, and `net_load_kw`.
        """

    def after_flows(self, hour: Hour) -> None:
        """Play its share once the flows are solved, and the transformers have heated up.

        Args:
            hour: It may write its own state and tallies, and add to `hazard`.
        """

    def after_failures(self, hour: Hour) -> None:
        """Play its share once it is settled which feeders fail and return.

        Args:
            hour: It may write its own state and tallies, and `next_out`.
        """

    def observe(self, hour: Hour, observation: dict[str, Array]) -> None:
        """Change what is observed as an hour begins. The world and the reward stay as they are.

        Args:
            hour: As for `start`, with the true state.
            observation: The arrays (envs, size) to change, within the observation's bounds.
        """

    def owed_kwh(self, hour: Hour) -> Array:
        """Tell what energy it has put off past the episode's end, which version 1 charges for.

        Args:
            hour: The last one, with the state as it ends.

        Returns:
            (envs, units) in kWh. A part with no units gives (envs, any size).
        """
        return np.zeros((len(hour.day), 1))


class Resource(Part):
    """A part whose units the action controls, with an entry for each. Choice 0 does nothing.

    Attributes:
        kind: Its name in `problem.action_slices`.
        n_choices: How many choices each unit has.
        load: (units,) the index of each unit's load, or -1 for a unit that stands at none.
        kw: (units,) each unit's size in kW, by which graphs and unit rewards scale it.
    """

    kind: str
    n_choices: int
    load: Array
    kw: Array

    def allowed(self, hour: Hour) -> Array:
        """Tell which requests would be accepted. By default all are, and choice 0 must be.

        Args:
            hour: As it begins, with `index`, `day`, `out`, `served` and `state`.

        Returns:
            (envs, units, choices) booleans.
        """
        return np.ones((len(hour.day), len(self.kw), self.n_choices), bool)

    def act(self, hour: Hour) -> Array | None:
        """Carry out `hour.choice`, after the built-in batteries and before the generators.

        Args:
            hour: It may write its own state and tallies.

        Returns:
            (envs, units) the kW that each unit adds to its load, negative for relief. None is 0.
        """
        return None
