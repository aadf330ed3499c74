"""One round of policy iteration: play episodes, value them in hindsight, and fit the network."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from policies.learned.hindsight import network
from policies.learned.hindsight.features import Features, Inputs
from policies.learned.hindsight.policy import HindsightPolicy
from policies.learned.hindsight.targets import OWN_EFFECT, Played, Prices, failure_costs, targets
from policies.learned.sampling import sparse_tensor
from policies.policy import Array

MINIBATCH = 16  # hours
PASSES = 1.0  # how many hours are drawn for the fit, for each that was played
SITE_WEIGHT = 0.3  # of the sites' values in the loss
KEPT = {"day", "hour", "demand_factor", "notified", "generator_site"}  # which the targets need


class Experience(NamedTuple):
    """The hours that were played in one city."""

    features: Features
    inputs: list[Inputs]  # for each hour, of all episodes
    targets: Array  # (hours, episodes, controlled loads, outputs)


class Learner(torch.nn.Module):
    """The `weights` that are fitted, and their running `average`, which is the one that plays."""

    def __init__(self) -> None:
        super().__init__()
        drawn = {name: torch.randn(size) / size[0] ** 0.5 for name, size in network.SHAPES.items()}
        drawn["output"] *= 0.1
        drawn["message_bias"][:], drawn["output_bias"][:] = 0.1, -1  # no unit acts at first
        self.weights = torch.nn.ParameterDict(drawn)
        self.average = torch.nn.ParameterDict({k: v.clone() for k, v in drawn.items()})
        self.average.requires_grad_(False)

    def arrays(self) -> dict[str, Array]:
        return {name: tensor.numpy().copy() for name, tensor in self.average.items()}


def play(policy: HindsightPolicy, envs: Any, seeds: Array, teacher: Any = None) -> Experience:
    """An episode for each seed, in `Hindsight` envs. A batched `teacher` acts in its place."""
    features, problem = policy.features, policy.features.problem
    seen = envs.reset(seed=seeds)[0]
    all_inputs, observed, hours, overload = [], [], [], []
    for _ in range(problem.hours):
        inputs, outlook = features(seen)
        outputs = policy.outputs(inputs)
        actions = teacher.act_batch(seen) if teacher else policy.actions(seen, outputs)
        all_inputs.append(inputs)
        observed.append({key: seen[key].copy() for key in KEPT & seen.keys()})
        hours.append((outputs, *outlook, actions))
        seen, _, _, _, info = envs.step(actions)
        overload.append(info["cost"].astype(float))
    by_key = {key: np.stack([hour[key] for hour in observed]) for key in observed[0]}
    played = Played(by_key, *map(np.stack, zip(*hours, strict=True)))
    costs = failure_costs(problem, np.array(overload)).T
    lower, higher = (
        np.array(envs.marginal_values(costs, 1 + change), np.float32).swapaxes(1, 2)
        for change in (-OWN_EFFECT, OWN_EFFECT)
    )
    of_demand, of_power = map(Prices, lower, higher)
    return Experience(features, all_inputs, targets(features, played, of_demand, of_power))


def fit(
    learner: Learner,
    optimizer: torch.optim.Optimizer,
    experiences: Sequence[Experience],
    memory: float,
    rng: np.random.Generator,
) -> None:
    """Hours with more at stake are drawn more often, and weighted less by as much.

    The average of the weights reaches back over about `memory` such fits.
    """
    at_stake = [np.abs(e.targets[..., : network.SITE.start]).mean((2, 3)) for e in experiences]
    typical = max(float(np.mean(at_stake)), 1e-9)
    minibatches = []
    for experience, stake in zip(experiences, at_stake, strict=True):
        rate = (0.2 + 0.8 * stake / typical).ravel().astype(float)
        count = max(round(PASSES * rate.sum() / MINIBATCH), 1)
        supply = sparse_tensor(experience.features.graph.supply)
        for drawn in rng.choice(len(rate), (count, MINIBATCH), p=rate / rate.sum()):
            hour, episode = np.unravel_index(drawn, stake.shape)
            minibatches.append((experience, supply, hour, episode, 1 / rate[drawn]))
    for at in rng.permutation(len(minibatches)):
        experience, supply, hour, episode, weight = minibatches[at]
        outputs = network.forward(learner.weights, supply, _rows(experience.inputs, hour, episode))
        wanted = torch.tensor(experience.targets[hour, episode]).transpose(0, 1)
        loss = _loss(outputs, wanted, experience.features.at) @ torch.tensor(weight).float()
        optimizer.zero_grad()
        (loss / MINIBATCH).backward()
        optimizer.step()
        for name, average in learner.average.items():
            average.lerp_(learner.weights[name].detach(), min(1 / memory / len(minibatches), 1))


def _loss(outputs: Tensor, wanted: Tensor, at: Mapping[str, Array]) -> Tensor:
    """(batch,). For a logit z and the advantage A of acting, it is the weighted logistic loss

        |A| · log(1 + exp(−sign(A) · z))

    whose minimum, z = log(E[A⁺] / E[A⁻]), is above 0 just where acting pays on average. A site's
    value has Poisson's loss, exp(z) − value · z, whose minimum is at the logarithm of the mean.
    """
    logits, advantage = outputs[..., : network.SITE.start], wanted[..., : network.SITE.start]
    loss = (advantage.abs() * softplus(-advantage.sign() * logits)).sum((0, 2))
    if "generators" in at:
        z, value = (part[at["generators"], :, network.SITE] for part in (outputs, wanted))
        grown = z.clamp(max=7).exp() * (1 + (z - 7).relu())  # linear far out, so that it is stable
        loss = loss + SITE_WEIGHT * (grown - value * z).sum((0, 2))
    return loss / len(outputs)


def _rows(inputs: list[Inputs], hours: Array, episodes: Array) -> Inputs:
    """A batch of tensors. In each table the batch's axis is the last but one."""
    rows = [[table[..., e, :] for table in inputs[h]] for h, e in zip(hours, episodes, strict=True)]
    return Inputs(*(torch.from_numpy(np.stack(table, -2)) for table in zip(*rows, strict=True)))
