import ast
import errno
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pytest

from lsoc_env.base.cache import on_disk, prune
from lsoc_env.base.errors import MissingExtraError, require
from lsoc_env.base.memo import Memo
from lsoc_env.base.storage import staged, unescape, write_csv
from tests.cases import ROOT, rows_of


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


def test_pruning_keeps_the_newest_entries(tmp_path, monkeypatch):
    monkeypatch.setenv("LSOC_CACHE", str(tmp_path))
    (tmp_path / "kind").mkdir()
    for age in range(4):
        (path := tmp_path / "kind" / f"{age}.npz").write_bytes(b"x" * 10)
        os.utime(path, (100 - age,) * 2)
    prune("kind", 25), prune("absent", 0)
    assert sorted(path.stem for path in (tmp_path / "kind").iterdir()) == ["0", "1"]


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
    for path in [*ROOT.glob("lsoc_env/**/*.py"), *ROOT.glob("policies/**/*.py")]:
        marked = {
            node: ast.unparse(node.decorator_list[0])
            for node in ast.parse(path.read_text("utf-8")).body
            if isinstance(node, ast.FunctionDef) and node.decorator_list
        }
        kernels = {node.name for node, mark in marked.items() if mark == "kernel"}
        compiled = [node for node, mark in marked.items() if mark in ("kernel", "inlined")]
        used = {getattr(part, "id", "") for node in compiled for part in ast.walk(node)}
        assert not kernels & used, path
