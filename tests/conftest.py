import os
from pathlib import Path

import pytest

from experiments.cli import main

DATA = Path(os.environ.get("LSOC_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    os.environ["LSOC_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip(
            "the IEEE 342 and load files are not ours to ship; set LSOC_DATA to their folder"
        )
    return DATA


@pytest.fixture(scope="session")
def ieee342(data):
    from lsoc_env import load_grid

    return load_grid(data / "ieee342" / "SecPar.dss")


@pytest.fixture
def lsoc(capsys, tmp_path, monkeypatch):
    """Runs the command line in a scratch folder, checks its exit code and returns what it said."""
    monkeypatch.chdir(tmp_path)

    def run(*words, code=0):
        capsys.readouterr()
        result = main([str(word) for word in words])
        said = "".join(capsys.readouterr())
        assert result == code, said
        return said

    return run


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "extras" or "data" in item.fixturenames:
            item.add_marker(pytest.mark.extras)
