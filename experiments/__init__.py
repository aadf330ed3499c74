"""The studies and the command line. From Python, `evaluate` is all that is public."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from experiments.api import evaluate

__all__ = ["evaluate"]


def __getattr__(name: str) -> Any:
    if name != "evaluate":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from experiments.api import evaluate  # late, so that commands do not wait for pandas

    return evaluate
