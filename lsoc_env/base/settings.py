"""The base of all validated settings."""

from datetime import date
from pathlib import Path
from typing import Any, Self, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from lsoc_env.base.errors import InputError, unknown


class Settings(BaseModel):
    """Immutable, with no unknown key and no NaN."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, validate_default=True
    )

    @classmethod
    def parse(cls, values: Any, where: object) -> Self:
        """Validate, turning pydantic's report into one InputError that names each field."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            faults = [_describe(cls, fault) for fault in error.errors()]
            raise InputError(f"{where}: " + "; ".join(faults)) from None


def _describe(model: Any, fault: Any) -> str:
    *path, last = fault["loc"] or ("",)
    if fault["type"] == "extra_forbidden":
        for part in path:
            model = getattr(model, "model_fields", {}).get(part)
            model = getattr(model, "annotation", None)
            model = next(iter(get_args(model)), model)  # of `Settings | None`
        table = f" in [{'.'.join(map(str, path))}]" if path else ""
        return str(unknown(f"key{table}", last, getattr(model, "model_fields", ())))
    message = fault["msg"].removeprefix("Value error, ")
    if fault["type"] not in ("missing", "value_error"):
        message += f", not {fault['input']!r}"
    return f"{'.'.join(map(str, fault['loc']))}: {message}".removeprefix(": ")


_WHOLE = ("at_risk", "planned", "contracts")  # values by name, not tables of settings


def overlay(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it, table by table."""
    merged = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, dict) and isinstance(base.get(key), dict) and key not in _WHOLE
        merged[key] = overlay(base[key], value) if nested else value
    return merged


def plain(value: Any) -> Any:
    """The same setting in JSON's types. One that has no such form, as a Grid, stays."""
    if isinstance(value, dict | Settings):
        return {key: plain(entry) for key, entry in dict(value).items()}
    if isinstance(value, list | tuple | set | range):
        return [plain(entry) for entry in value]
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Path):
        return str(value.absolute())
    return value.isoformat() if isinstance(value, date) else value
