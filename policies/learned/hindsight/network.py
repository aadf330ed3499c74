"""The network, written once for NumPy's arrays and for torch's tensors.

    message[i] = live[i] · MLP(transformer i, city)
    output[l]  = MLP(Σ_i supply[l, i] · message[i] / live share of l, load l, city)

All transformers share one set of weights, and all loads another, so it fits any grid. Each load has
every output, and a unit reads those of its kind at its load.
"""

from typing import Any

import numpy as np

from policies.learned.hindsight.features import WIDTHS, Inputs
from policies.policy import Array

NARROW, MESSAGE, WIDE = 24, 12, 64
# A contract's logits are given at these hours of budget left, and are linear between them.
START_KNOTS, GO_ON_KNOTS = np.array([4, 8, 12]), np.array([1, 4, 8])
CHARGE_STEPS = 4  # a battery's are given at the states of charge 0, 1/4, ..., 1

# The columns of the output. Each logit is of acting against not acting.
START, GO_ON = slice(0, 3), slice(3, 6)
DISCHARGE, CHARGE = slice(6, 10), slice(10, 14)  # the one from 1/4 up, the other up to 3/4
PUT_OFF, RUN = 14, 15
SITE = slice(16, 18)  # logarithms of what a kW of generators earns there: during a trip, and after
N_OUTPUTS = 18

SHAPES = {
    "transformer": (WIDTHS["transformers"], NARROW),
    "transformer_city": (WIDTHS["city"], NARROW),
    "message": (NARROW, MESSAGE),
    "message_bias": (1, MESSAGE),
    "pooled": (MESSAGE, WIDE),
    "load": (WIDTHS["loads"], WIDE),
    "load_city": (WIDTHS["city"], WIDE),
    "hidden": (WIDE, WIDE),
    "hidden_city": (WIDTHS["city"], WIDE),
    "output": (WIDE, N_OUTPUTS),
    "output_bias": (1, N_OUTPUTS),
}


def forward(w: Any, supply: Any, x: Inputs) -> Any:
    """(controlled loads, batch, N_OUTPUTS). The city's first column, 1, gives the biases."""
    hidden = _relu(_times(x.transformers, w["transformer"]) + x.city @ w["transformer_city"])
    message = _relu(_times(hidden, w["message"]) + w["message_bias"]) * x.live
    pooled = (supply @ message.reshape(len(message), -1)).reshape(-1, *message.shape[1:])
    hidden = _times(pooled * x.per_live, w["pooled"]) + _times(x.loads, w["load"])
    hidden = _relu(hidden + x.city @ w["load_city"])
    hidden = _relu(_times(hidden, w["hidden"]) + x.city @ w["hidden_city"])
    return _times(hidden, w["output"]) + w["output_bias"]


def _times(rows: Any, matrix: Any) -> Any:
    """One large product, which is quicker than one for each node."""
    return (rows.reshape(-1, len(matrix)) @ matrix).reshape(*rows.shape[:2], -1)


def _relu(values: Any) -> Any:
    return np.maximum(values, 0) if isinstance(values, np.ndarray) else values.relu_()


def between(knots: Array, at: Array) -> Array:
    """(..., knots) the weights of linear interpolation. Beyond the knots the last one holds."""
    return np.stack([np.interp(at, knots, unit) for unit in np.eye(len(knots))], -1)
