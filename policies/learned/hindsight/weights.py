"""The network's weights from a saved model: one that ships, or one of `lsoc train`."""

from pathlib import Path

import numpy as np

from lsoc_env import InputError
from policies.learned.hindsight.network import SHAPES
from policies.learned.model_files import holds, read_model, reading
from policies.policy import Array

SHIPPED = Path(__file__).with_name("shipped")  # seed0.zip and so on, as `lsoc train` wrote them
PREFIX = "network.average."


def is_hindsight_model(path: Path) -> bool:
    return holds(path, f"{PREFIX}pooled.npy")


def read_weights(path: Path) -> dict[str, Array]:
    arrays = read_model(path)[1]
    with reading(path):
        weights = {name: arrays[PREFIX + name].astype(np.float32) for name in SHAPES}
    for name, shape in SHAPES.items():
        if weights[name].shape != shape or not np.isfinite(weights[name]).all():
            raise InputError(f"{path}: is damaged: {name} is not {shape} finite numbers")
    return weights
