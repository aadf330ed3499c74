"""Reading our saved models, which are NumPy's arrays and a description in JSON, in a zip."""

import json
import zipfile
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import check_limit, refused_as
from lsoc_env.base.storage import check_version

# Each kind of network is written with the version that brought it: 1 for the one on the paper's
# tasks, 2 for the graph network, and 3 for that of `hindsight`.
FORMAT_VERSION = 3


def holds(path: Path, name: str) -> bool:
    return zipfile.is_zipfile(path) and zipfile.Path(path, name).exists()


def reading(path: Path) -> AbstractContextManager[None]:
    """Report any error within as a fault of this file."""
    return refused_as(f"{path}: is damaged, or no saved model")


def read_model(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    """The description, and the arrays by name."""
    with reading(path), path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
        check_limit(path.stat().st_size, "bytes in a file", path)
        about = dict(json.loads(str(stored["about"])))
        check_version(about.get("format_version"), FORMAT_VERSION, path)
        return about, {name: stored[name] for name in stored if name != "about"}
