import ast
import errno
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest

import lsoc_env
from lsoc_env.base.cache import on_disk
from lsoc_env.base.errors import MissingExtraError, require
from lsoc_env.base.memo import Memo
from lsoc_env.base.storage import staged, unescape, write_csv
from tests.cases import ROOT, rows_of

INSTALLED = Path(lsoc_env.__file__).parents[1]


def test_a_failed_write_leaves_the_earlier_files(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(OSError, match="No space") as caught, staged(tmp_path) as scratch:
        (scratch / "a").write_text("new")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert caught.value.filename == str(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_text_stays_text_in_spreadsheets_and_comes_back(tmp_path):
    texts = ["=1+1", "+x", "-x", "@x", "'=x", "it's", "'quoted'"]
    write_csv(tmp_path / "t.csv", ["name", "kw"], [[text, -1.5] for text in texts])
    rows = rows_of(tmp_path / "t.csv")
    assert not any(row["name"][0] in "=+-@" for row in rows) and rows[0]["kw"] == "-1.5"
    assert [unescape(row["name"]) for row in rows] == texts


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-30], lambda b: b[:400] + b"x" + b[401:]]
)
def test_a_damaged_cache_entry_is_rebuilt(damage, tmp_path, monkeypatch):
    monkeypatch.setenv("LSOC_CACHE", str(tmp_path))

    def fetch(value):
        return on_disk("kind", ["key"], lambda: {"x": np.full(100, value)})["x"].tolist()

    assert fetch(1) == fetch(2) == [1] * 100
    (entry,) = (tmp_path / "kind").iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert fetch(3) == fetch(4) == [3] * 100


def test_the_cache_keeps_the_last_used_within_its_bound(tmp_path, monkeypatch, lsoc):
    monkeypatch.setenv("LSOC_CACHE", str(tmp_path))
    monkeypatch.setenv("LSOC_CACHE_MB", "1")
    (tmp_path / "kind").mkdir()
    (own := tmp_path / "kind" / "mine.npz").write_bytes(bytes(2_000_000))

    def is_new(key):
        built = []
        on_disk("kind", [key], lambda: built.append(key) or {"x": np.zeros(25_000)})
        time.sleep(0.02)
        return bool(built)

    for key in range(1, 12):
        assert is_new(key) and is_new(0) == (key == 1)
    assert not is_new(11) and is_new(1)
    assert "holds 0.8 of at most 1 MB" in lsoc("cache")
    assert "holds 0.0 of" in lsoc("cache", "--clear") and list(own.parent.iterdir()) == [own]


def test_a_file_that_is_held_open_leaves_no_mixture(tmp_path, monkeypatch):
    """As Windows refuses to replace one that a spreadsheet has open."""
    for name in "ac":
        (tmp_path / name).write_text("old")
    replace = Path.replace

    def refusing(self, target):
        if target == tmp_path / "c":
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", refusing)
    with (
        pytest.raises(OSError, match="open in another program") as caught,
        staged(tmp_path) as scratch,
    ):
        for name in "abc":
            (scratch / name).write_text("new")
    assert caught.value.filename == str(tmp_path / "c")
    assert {p.name: p.read_text() for p in tmp_path.iterdir() if p.is_file()} == {
        "a": "old",
        "c": "old",
    }
    assert [path.read_text() for path in tmp_path.glob("unsaved-*/*")] == ["new"] * 3


def test_results_are_made_in_a_folder_as_open_as_any_other(tmp_path):
    (tmp_path / "plain").mkdir()
    with staged(tmp_path) as scratch:
        assert scratch.stat().st_mode == (tmp_path / "plain").stat().st_mode


@pytest.mark.extras
def test_an_install_that_cannot_be_written_to_works_without_a_home(tmp_path):
    """Files stand where the caches' folders would go, which stops root too."""
    shutil.copytree(
        INSTALLED / "lsoc_env", tmp_path / "lsoc_env", ignore=lambda *_: ["__pycache__"]
    )
    for folder in [path.parent for path in tmp_path.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    (tmp_path / "file").touch()
    variables = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "LSOC_CACHE")}
    variables |= dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(tmp_path / "file"))
    code = (
        "import lsoc_env; print(lsoc_env.make_problem('Small', grid_seed=5, demand={'scale': 1}))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=variables, capture_output=True, text=True
    )
    assert "Problem(" in done.stdout, done.stderr
    assert done.stderr.count("NUMBA_CACHE_DIR") == done.stderr.count("LSOC_CACHE") == 1


def test_no_module_needs_unix_to_be_imported():
    packages = [INSTALLED / name for name in ("lsoc_env", "policies", "experiments")]
    for folder in [*packages, ROOT / "tests"]:
        for path in folder.rglob("*.py"):
            lines = path.read_text("utf-8").splitlines()
            assert not {"import resource", "import fcntl", "import pwd"} & set(lines), path


def test_an_unwritable_cache_costs_only_time(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("LSOC_CACHE", str(tmp_path / "file"))
    assert on_disk("kind", [], lambda: {"x": 5})["x"] == 5


def test_processes_share_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("LSOC_CACHE", str(tmp_path))
    keys = [[number // 2] for number in range(60)]

    builds = [partial(dict, x=np.full(50_000, key[0])) for key in keys]
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        found = list(pool.map(on_disk, ["kind"] * 60, keys, builds))
    assert [set(entry["x"]) for entry in found] == list(map(set, keys))
    assert len(list((tmp_path / "kind").iterdir())) == 30


def test_the_memory_cache_keeps_to_its_bound():
    memo, built = Memo(4, len), []
    for key in ["aa", "bb", "aa", "cc", "aa", "bb"]:
        memo.get(key, lambda key=key: built.append(key) or key)
    assert built == ["aa", "bb", "cc", "bb"]


def test_a_missing_extra_gives_its_install_command():
    with pytest.raises(MissingExtraError, match=r'pip install "\.\[rl\]"'):
        require("a_module_that_is_absent", "rl")


def test_no_kernel_calls_another():
    """A callee that is compiled apart rounds differently when fresh and when cached."""
    for path in [*INSTALLED.glob("lsoc_env/**/*.py"), *INSTALLED.glob("policies/**/*.py")]:
        marked = {
            node: ast.unparse(node.decorator_list[0])
            for node in ast.parse(path.read_text("utf-8")).body
            if isinstance(node, ast.FunctionDef) and node.decorator_list
        }
        kernels = {node.name for node, mark in marked.items() if mark == "kernel"}
        compiled = [node for node, mark in marked.items() if mark in ("kernel", "inlined")]
        used = {getattr(part, "id", "") for node in compiled for part in ast.walk(node)}
        assert not kernels & used, path
