"""Playing a policy on a suite for its stored row, so that an interruption loses nothing."""

import subprocess
from pathlib import Path
from typing import Any

import lsoc_env
import policies
from experiments.scoring.evaluation import Entry, Result
from experiments.scoring.leaderboard import play_cities, with_draws
from experiments.scoring.unfinished import resumable
from experiments.suites.rows import read_row, write_row
from experiments.suites.suite import Suite
from lsoc_env.base.errors import warn

_PACKAGES = [Path(package.__file__ or "").parent for package in (lsoc_env, policies)]


def store(suite: Suite, entry: Entry, folder: Path, made_by: dict[str, Any]) -> Result:
    """Write `folder`/LABEL.json, and return the row; or return the error that stopped the policy.

    Finished episodes wait in a hidden folder beside it. A later call goes on from them, if the code
    and the options are the same. For that reason too, a built-in policy's finished row is kept.
    """
    path, code = folder / f"{entry.label}.json", entry.source()
    if path.exists():
        row = read_row(suite, path)  # which refuses to write over anything else
        if entry.is_ours and row.entry == entry and row.stored.get("code") == code:
            warn(f"{path} is of this very code, and is kept")
            return row
    made_by = made_by | {"commit": _commit(), "code": code}
    with resumable(folder / f".{entry.label}.unfinished"):
        (result,) = play_cities(suite.name, with_draws(suite.cities), [entry], to_store=True)
        if result.error:
            return result
        write_row(suite, path, result, made_by)
    return read_row(suite, path)


def is_checkout() -> bool:
    """A wheel carries the configs inside the package; a checkout has them beside it."""
    return not (Path(__file__).parents[1] / "configs").is_dir()


def _commit() -> str | None:
    """The checkout's commit, marked if the simulator or the policies have changed since."""

    def git(*words: object) -> str:
        command = ["git", "-C", str(_PACKAGES[0]), *map(str, words)]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()

    if not is_checkout():
        return None
    try:
        changed = git("status", "--porcelain", "--", *_PACKAGES)
        return git("rev-parse", "--short", "HEAD") + " with changes" * bool(changed)
    except (OSError, subprocess.CalledProcessError):
        return None
