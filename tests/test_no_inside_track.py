"""Our own baselines and examples use `lsoc_env` through documented names alone."""

import ast
import re

import numpy as np
import pytest

import lsoc_env
import lsoc_env.wrappers
from tests.cases import ROOT

pytestmark = pytest.mark.extras  # it reads the source, which the installed wheel's tests lack

PUBLIC = {"lsoc_env": lsoc_env.__all__, "lsoc_env.wrappers": lsoc_env.wrappers.__all__}
# Options, the Policy protocol, documented choices and a run's files. They tell nothing secret.
PLUMBING = {
    "policies.options",
    "policies.policy",
    "policies.choices",
    "policies.learned.checkpoints",
}
GRAPH = ["graph_inputs", "graph_network", "graph_training", "sampling"]
HINDSIGHT = ["features", "network", "policy", "advantages", "targets", "learning", "training"]
GROUPS = {
    "heat-rule": ["policies/event/heat_rule.py"],
    "blind": ["policies/event/blind.py"],
    "graph network": [f"policies/learned/{name}.py" for name in GRAPH],
    "learned": [f"policies/learned/hindsight/{name}.py" for name in HINDSIGHT],
    "ppo": ["examples/ppo.py"],
    "planner": ["examples/rollout_planner.py"],
}
# Attributes of checkpoints, torch and NumPy, whose names `lsoc_env` happens to use too.
NAMESAKES = {"choice", "close", "parameters", "steps"}


def nodes_of(*texts):
    return [node for text in texts for node in ast.walk(ast.parse(text))]


def names_defined(nodes):
    """The attributes that this code's classes have."""
    names = {n.attr for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store)}
    for line in (line for node in nodes if isinstance(node, ast.ClassDef) for line in node.body):
        if isinstance(line, ast.FunctionDef):
            names.add(line.name)
        elif isinstance(line, ast.AnnAssign | ast.Assign):
            names.add(ast.unparse(getattr(line, "target", None) or line.targets[0]))
    return names


@pytest.fixture(scope="module")
def private():
    """The attributes of `lsoc_env`'s classes that the manual does not name."""
    pages = [(ROOT / "docs" / f"{p}.md").read_text("utf-8") for p in ("environment", "your-agent")]
    documented = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", "".join(pages)))))
    sources = [path.read_text("utf-8") for path in (ROOT / "lsoc_env").rglob("*.py")]
    others = {*dir(np.ndarray), *dir(dict), *NAMESAKES}
    return names_defined(nodes_of(*sources)) - documented - others


def inside_track(texts, private, modules=()):
    """What these files import or read that a user of the manual would not know."""
    nodes, found = nodes_of(*texts), set()
    for node in nodes:
        if isinstance(node, ast.Import):
            ours = [a.name for a in node.names if a.name.startswith(("lsoc_env.", "policies."))]
            found |= set(ours) - PUBLIC.keys()
        elif isinstance(node, ast.ImportFrom) and node.module in PUBLIC:
            found |= {alias.name for alias in node.names} - set(PUBLIC[node.module])
        elif isinstance(node, ast.ImportFrom) and node.module.startswith(("lsoc_env", "policies")):
            found |= {node.module} - PLUMBING - set(modules)
        elif isinstance(node, ast.Attribute):
            owner = ast.unparse(node.value)
            if owner == "lsoc_env":
                found |= {node.attr} - set(lsoc_env.__all__)
            elif not re.fullmatch(r"self|s|np|nn|torch|(self\._)?options|settings", owner):
                found |= {node.attr} & private
    return found - names_defined(nodes)


@pytest.mark.parametrize("group", GROUPS)
def test_it_uses_documented_names_alone(group, private):
    texts = [(ROOT / file).read_text("utf-8") for file in GROUPS[group]]
    modules = [file.removesuffix(".py").replace("/", ".") for file in GROUPS[group]]
    modules += ["policies.learned.hindsight", "policies.learned.sampling"] * (group == "learned")
    assert inside_track(texts, private, modules) == set()


@pytest.mark.parametrize(
    "line",
    [
        "from lsoc_env.engine.core import Engine",
        "from lsoc_env import engine",
        "import lsoc_env.valuation",
        "lsoc_env.engine",
        "from policies.rollout import play",
        "problem.network.intact",
        "envs.unwrapped.draws",
        "envs.unwrapped._engines",
    ],
)
def test_the_check_can_fail(line, private):
    assert inside_track([line], private)
