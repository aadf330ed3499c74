"""From Gymnasium's form of a batch to that of the libraries that keep a dict for each env."""

from typing import Any


def by_env(batch: dict[str, Any]) -> list[dict[str, Any]]:
    """Without the keys `_KEY`, by which Gymnasium marks the envs that have a `KEY`: here, all."""
    columns = {key: values for key, values in batch.items() if not key.startswith("_")}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
