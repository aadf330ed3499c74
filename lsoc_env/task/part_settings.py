"""The settings of the parts that the paper's world lacks."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from lsoc_env.base.errors import InputError
from lsoc_env.base.settings import Settings
from lsoc_env.model.batteries import BatterySettings
from lsoc_env.model.budget import BudgetSettings
from lsoc_env.model.dollars import DollarSettings
from lsoc_env.model.generators import GeneratorSettings
from lsoc_env.model.hazards import HazardSettings
from lsoc_env.model.heat import HeatSettings
from lsoc_env.model.rebound import ReboundSettings
from lsoc_env.model.repair import RepairSettings
from lsoc_env.model.solar import SolarSettings
from lsoc_env.model.vehicles import VehicleSettings
from lsoc_env.model.weather import WeatherSettings

# A table of settings, true for its defaults, or false for off.
Switch = BeforeValidator(lambda value: {} if value is True else None if value is False else value)
Several = BeforeValidator(
    lambda value: value if isinstance(value, list | tuple) else () if value is None else [value]
)


class PartSettings(Settings):
    """The fields of a Task that are off in the paper's world. docs/event.md describes them."""

    weather: Annotated[WeatherSettings | None, Switch] = None
    heat: Annotated[HeatSettings | None, Switch] = None
    hazards: Annotated[HazardSettings | None, Switch] = None
    repair: Annotated[RepairSettings | None, Switch] = None
    budget: Annotated[BudgetSettings | None, Switch] = None
    rebound: Annotated[ReboundSettings | None, Switch] = None
    batteries: Annotated[BatterySettings | None, Switch] = None
    vehicles: Annotated[VehicleSettings | None, Switch] = None
    solar: Annotated[SolarSettings | None, Switch] = None
    generators: Annotated[GeneratorSettings | None, Switch] = None
    dollars: Annotated[DollarSettings | None, Switch] = None
    sources: Any = None  # a table's path
    temperature: Any = None  # a series' path
    temperature_unit: Literal["C", "F", "K"] | None = None
    temperature_column: str | None = None
    temperature_timezone: str | None = None
    observe: Literal["features", "physical"] = "features"
    voltages: bool = False  # adds them to the observation
    parts: Annotated[tuple[Any, ...], Several] = ()  # a user's own; see `added.py`


def as_path(value: Any, name: str) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name}: expected a file's path, got {type(value).__name__}")
    return Path(value)
