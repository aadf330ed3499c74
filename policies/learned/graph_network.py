"""A network on the grid's graph, with one set of weights for each kind of unit."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lsoc_env import Problem
from policies.choices import KINDS, with_idle
from policies.learned.graph_inputs import DEPOT, FIRST_SITE, WIDTHS, GraphInputs
from policies.learned.sampling import as_tensors, choose, sparse_tensor
from policies.policy import Array, Batched, Observations, ReadsState

NARROW, MESSAGE, WIDTH = 16, 8, 32
IDLE_BIAS = 2.0  # a new network mostly does nothing
_BARRED = -1e8


class Output(NamedTuple):
    logits: Tensor  # (batch, entries, choices)
    value: Tensor  # (batch, entries) of each unit's own rewards to come
    log_site_value: Tensor  # (batch, sites)
    goal: Tensor  # (batch, generators) the site to which each would go; -1 for none


class _Head(nn.Module):
    """Two layers for each row, the first of which sees the city too."""

    def __init__(self, inputs: int, width: int, outputs: int, deep: bool = True) -> None:
        super().__init__()
        # `own` reads the row itself. Saved networks hold its parameters by that name.
        self.own, self.city = nn.Linear(inputs, width, bias=False), nn.Linear(WIDTHS["city"], width)
        hidden = [nn.Linear(width, width), nn.ReLU()] * deep
        self.rest = nn.Sequential(nn.ReLU(inplace=True), *hidden, nn.Linear(width, outputs))

    def forward(self, rows: Tensor, city: Tensor) -> Tensor:
        return self.rest(self.own(rows) + self.city(city))


class GraphNetwork(nn.Module):
    """Each transformer sends a message to the loads that it supplies, for their units to read.

    Generators are matched to sites by a learned value: the worst placed to the best that is free,
    and so on. Each then chooses to stay off, to run or to go.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        at_load = MESSAGE + WIDTHS["loads"]
        self.sender = _Head(WIDTHS["transformers"], NARROW, MESSAGE, deep=False)
        self.sites = _Head(at_load, WIDTH, 1)
        widths = {kind: at_load + WIDTHS[kind] + 2 * (kind == "generators") for kind in KINDS}
        self.heads = nn.ModuleDict(
            {k: _Head(n, NARROW if k == "solar" else WIDTH, 3) for k, n in widths.items()}
        )
        for name, parameter in self.heads.named_parameters():
            if ".rest.3." in name:
                parameter.data *= 0.1
        self.serve(GraphInputs(problem))

    def serve(self, inputs: GraphInputs) -> None:
        """Take another city, with the weights as they are."""
        self.inputs = inputs
        self._supply = sparse_tensor(inputs.graph.supply)
        levels = torch.tensor(inputs.problem.contracts.levels).float()
        self._levels = nn.functional.pad(levels, (0, inputs.n_choices - levels.shape[1]))

    def forward(self, seen: Mapping[str, Tensor], goal: Tensor | None = None) -> Output:
        city, loads = seen["city"], torch.cat([self._messages(seen), seen["loads"]], -1)
        site_value, logits, values = loads[:, :0, 0], [], []
        for kind, at in self.inputs.at.items():
            at_loads = loads[:, at]
            if kind == "generators":
                site_value = self.sites(at_loads, city)[..., 0].clamp(-8, 8)
                goal = _goals(seen, site_value.detach()) if goal is None else goal
                at_loads = _at_sites(at_loads, site_value.detach(), seen["site"], goal)
            found = self.heads[kind](torch.cat([at_loads, seen[kind]], -1), city)
            first, second = (4 * found[..., :2, None]).unbind(-2)
            if kind == "contracts":  # a parabola fits any ladder of levels
                levels = self._levels
                parabola = (first - IDLE_BIAS) * levels + second * levels * (1 - levels)
                logits.append(parabola - IDLE_BIAS * (levels > 0))
            else:
                active = torch.cat([first, second], -1) - IDLE_BIAS
                logits.append(nn.functional.pad(active, (1, self.inputs.n_choices - 3)))
            values.append(4 * found[..., 2])
        allowed = seen["allowed"].clone()
        goal = site_value.long() if goal is None else goal
        allowed[:, allowed.shape[1] - goal.shape[1] :, FIRST_SITE] &= goal >= 0
        masked = torch.cat(logits, 1).masked_fill(~allowed, _BARRED)
        return Output(masked, torch.cat(values, 1), site_value, goal)

    def _messages(self, seen: Mapping[str, Tensor]) -> Tensor:
        """(batch, controlled, MESSAGE): the mean of a load's live transformers, by share."""
        live = seen["live"][..., None]
        sent = torch.cat([self.sender(seen["transformers"], seen["city"]).relu() * live, live], -1)
        summed = torch.sparse.mm(self._supply, sent.transpose(0, 1).flatten(1))
        got = summed.unflatten(1, (len(live), -1)).transpose(0, 1)
        return 2 * got[..., :-1] / got[..., -1:].detach().clamp(min=0.05)

    def actions(self, choices: Tensor, goal: Tensor) -> Array:
        """The env's actions for the network's choices (batch, entries)."""
        actions = choices.numpy().copy()
        of_generators = actions[:, actions.shape[1] - goal.shape[1] :]
        of_generators += (of_generators == FIRST_SITE) * goal.numpy()
        return with_idle(self.inputs.problem, actions)


def _with_depot(by_site: Tensor, value: float) -> Tensor:
    """A last row, which the index DEPOT reaches."""
    return torch.cat([by_site, torch.full_like(by_site[:, :1], value)], 1)


def _goals(seen: Mapping[str, Tensor], site_value: Tensor) -> Tensor:
    site, env = seen["site"], torch.arange(len(site_value))[:, None]
    on_the_road = seen["generators"][..., 0] > 0
    free = _with_depot(site_value, -9)
    rank = free[env, site].masked_fill(on_the_road, 9).argsort(stable=True).argsort()
    free[env, site] = free[:, DEPOT] = -torch.inf
    best, order = free.sort(descending=True, stable=True)
    rank = rank.clamp(max=site_value.shape[1])
    return order[env, rank].masked_fill(best[env, rank].isinf(), -1)


def _at_sites(loads: Tensor, site_value: Tensor, site: Tensor, goal: Tensor) -> Tensor:
    """For each generator: its site's load and value, and the value of its goal."""
    env = torch.arange(len(site_value))[:, None]
    site_value = _with_depot(nn.functional.softplus(site_value), 0)
    return torch.dstack(
        [_with_depot(loads, 0)[env, site], site_value[env, site], site_value[env, goal]]
    )


class GraphPolicy(Batched, ReadsState):
    """A trained network as a Policy: each unit's likeliest allowed choice, or a `sample`."""

    def __init__(self, network: GraphNetwork, sample: bool = False) -> None:
        self._network, self._sample = network, sample

    def act_batch(self, observations: Observations) -> Array:
        with torch.no_grad():
            found = self._network(as_tensors(self._network.inputs(observations)))
        return self._network.actions(choose(found.logits, self._sample), found.goal)
