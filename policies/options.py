"""The options of the policies, and of training."""

from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import Field

from lsoc_env.base.errors import LIMITS
from lsoc_env.base.settings import Settings

Solver = Literal["scip", "highs", "cp-sat"]
SOLVERS = get_args(Solver)
ResourceKind = Literal["contracts", "batteries", "vehicles", "solar", "generators"]


class Lookahead(Settings):
    solver: Solver = "scip"
    horizon: int | None = Field(default=None, ge=1, le=LIMITS["hours"])  # H; or the policy's own
    reuse: bool = True  # remember decisions by state


class Rolling(Lookahead):
    nodes: int | None = Field(default=None, ge=1)  # of search, after which a solve stops; 1,000

    def __repr_args__(self) -> Any:
        """Stored libraries hold a digest of this, which an option left unset must not change."""
        return [pair for pair in super().__repr_args__() if pair != ("nodes", None)]


class Calibrated(Rolling):
    iterations: int | None = Field(default=None, ge=1, le=LIMITS["scenarios"])  # CFA 100, VFA 50
    seed: int = Field(default=0, ge=0)


class Dispatching(Lookahead):
    open_ended: bool = False  # the world goes on after the last hour, so rebound is never free


class Stochastic(Dispatching):
    risk: float = Field(default=0.0, ge=0, le=1)  # the weight of CVaR against the mean
    tail: float = Field(default=0.1, gt=0, le=1)  # the share of worst scenarios that CVaR averages
    samples: int = Field(default=16, ge=0, le=LIMITS["scenarios"])  # 0 takes the expected scenario
    plan_samples: int = Field(default=256, ge=1, le=LIMITS["scenarios"])  # for a fixed plan
    network: Literal["full", "primary"] = "full"
    seed: int = Field(default=0, ge=0)
    cascades: bool | None = None  # price the failures that overload causes; on where parts act
    caution: float = Field(default=1.0, ge=0)  # multiplies what a failure would cost if idle
    reserve: float = Field(default=0.5, ge=0)  # multiplies the terminal values
    inertia: float = Field(default=2.0, ge=1)  # multiplies the price of a generator's trip


class Predictive(Dispatching):
    margin: float = Field(default=0.04, ge=0, le=1)  # that it adds to all flows, as a share
    whole: bool = False  # solve the integer program, where it would relax and round


class Thresholds(Settings):
    """Of `rule`, on a load's relief factor. The defaults are `lsoc tune`'s on Event."""

    start: float = Field(default=1.15, ge=0)  # the loading from which a hot transformer counts
    width: float = Field(default=0.565, gt=0)
    margin: float = Field(default=0.203, ge=0)  # of loading, kept clear of charging
    curtail: float = 0.353
    curtail_deep: float = 0.234
    discharge: float = 0.167
    charge: float = 0.16
    put_off: float = 0.0821
    run: float = 0.0672
    move: float = 0.0859
    without: tuple[ResourceKind, ...] = ()


class HeatRuleOptions(Settings):
    """Of `heat-rule`, whose methods give the formulas. The defaults are `lsoc tune`'s on Event."""

    # A component's weight, and so each load's marginal value.
    centre: float = Field(default=1.37, ge=0)  # the stress at which a transformer counts half
    width: float = Field(default=0.0457, gt=0)
    oil: float = 0.0128  # stress for each °C of the oil
    drift: float = 0.0025  # stress for each hour ahead, for the failures that may come
    outage: float = Field(default=0.259, ge=0)  # urgency for each feeder out beyond two
    cable: float = Field(default=0.179, ge=0)  # an overloaded cable's weight
    cut_off: float = Field(default=1.14, ge=0)  # the value of supplying a load that has no supply
    # Contracts.
    curtail: float = 0.111
    keep: float = Field(default=0.702, ge=0)
    defer: float = 0.515
    ration: float = Field(default=0.451, ge=0, le=10)
    hotter: float = Field(default=0.0847, ge=-10, le=10)
    # Batteries and vehicles.
    discharge: float = 0.114
    wait: float = 0.488
    charge: float = 0.00731
    refill: float = 0.0867
    put_off: float = 0.0205
    # Generators.
    run: float = 0.0195
    move: float = 0.329
    stay: float = 0.677
    without: tuple[ResourceKind, ...] = ()


class RandomOptions(Settings):
    rate: float = Field(default=0.02, ge=0, le=1)  # how often an entry acts
    seed: int = Field(default=0, ge=0)


# The first hour of the local clock, and the length in hours.
Period = tuple[Annotated[int, Field(ge=0, le=23)], Annotated[int, Field(ge=0, le=24)]]


class ScheduleOptions(Settings):
    """The defaults are from `python -m experiments.studies.schedule`, on training cities."""

    level: int = Field(default=1, ge=1)  # the index of a contract's level, or its highest
    curtail: Period = (13, 8)
    put_off: Period = (14, 10)
    discharge: Period = (17, 4)
    charge: Period = (3, 5)
    run: Period = (10, 12)


class Shipped(Settings):
    training_seed: Literal[0, 1, 2] = 0


class SavedModel(Settings):
    vecnormalize: Path | None = None  # its statistics, if they do not lie beside it
    sample: bool = False  # draw each action, where it would take the likeliest
    seed: int = Field(default=0, ge=0)  # of those draws


class Training(Settings):
    algorithm: Literal["maskable-ppo", "ppo", "hindsight"] = "maskable-ppo"
    steps: int = Field(default=150_000, ge=1)
    seed: int = Field(default=0, ge=0, lt=2**32)
    envs: int = Field(default=128, ge=2, le=LIMITS["scenarios"])
    learning_rate: float = Field(default=2e-3, gt=0)
    clone: str | None = None  # a policy to imitate first
    clone_episodes: int = Field(default=40, ge=1, le=LIMITS["scenarios"])
    threads: int = Field(default=1, ge=1)
