"""Training the graph network: PPO in which each unit has its own reward, ratio and value.

Hundreds of units share one reward, which a few failures swamp. So each learns from its own, as
`UnitRewards` gives it in hindsight. All of this uses `lsoc_env` through documented names alone.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits
from torch import Tensor

from lsoc_env import SEEDS, Problem
from lsoc_env.wrappers import UnitRewards
from policies.learned.checkpoints import Progress, Run, Trainer, envs_of
from policies.learned.graph_inputs import FIRST_SITE, GraphInputs
from policies.learned.graph_network import GraphNetwork, GraphPolicy, Output
from policies.learned.sampling import as_tensors, choose
from policies.policy import Array, Observations, is_batched

DISCOUNT, TRACE, CLIP = 0.98, 0.85, 0.2
SITE_DISCOUNT = 0.93  # for each hour, of what a generator would earn at a site
ENTROPY, VALUE, SITES = 0.002, 0.02, 0.02  # weights in the loss
MINIBATCH, CLONING_EPOCHS = 64, 12
ROLLOUTS_PER_LEG = 20
VALIDATION_EPISODES = 192
TRAINING_STREAM = 23  # second word of the random seed

Tensors = dict[str, Tensor]


class TrainingBatch(NamedTuple):
    """What was played in one city."""

    inputs: GraphInputs
    rows: Tensors  # inputs and targets, a row for each episode and hour


def train_graph(run: Run) -> Iterator[Progress]:
    """A round is one rollout, in one city."""
    problems, settings = run.problems, run.settings
    torch.manual_seed(settings.seed)
    network, rollout = GraphNetwork(problems[0]), settings.envs * problems[0].hours
    optimizer = torch.optim.Adam(network.parameters(), settings.learning_rate, eps=1e-6)

    @cache
    def city(number: int) -> tuple[GraphInputs, Any]:
        problem = problems[number]
        return GraphInputs(problem), UnitRewards(envs_of(problem, settings.envs), hindsight=True)

    def learn(steps: int) -> int:
        rng = np.random.default_rng([settings.seed, TRAINING_STREAM, steps])
        torch.manual_seed(int(rng.integers(2**62)))
        optimizer.param_groups[0]["lr"] = settings.learning_rate / (1 + steps / 100_000)
        batch = _explore(*city(steps // rollout % len(problems)), network, rng)
        _learn(network, optimizer, [batch], _ppo_loss)
        return steps + rollout

    def player(problem: Problem) -> GraphPolicy:
        network.serve(GraphInputs(problem))
        return GraphPolicy(network)

    leg, clone = ROLLOUTS_PER_LEG * rollout, partial(_clone, run, network)
    trainer = Trainer(network, optimizer, learn, player, VALIDATION_EPISODES, leg, clone)
    with threadpool_limits(1, "blas"):
        yield from run.legs(trainer)


def _play(envs: Any, seeds: Array, decide: Callable[[Observations], Array]) -> dict[str, Array]:
    """An episode for each seed. Returns the last `info`."""
    seen = envs.reset(seed=seeds)[0]
    for _ in range(envs.unwrapped.problem.hours):
        seen, *_, info = envs.step(decide(seen))
    return dict(info)


def to_come(values: Array, discount: float) -> Array:
    """Σ_k discount^k · values[:, t + k] for each hour t of `values` (episodes, hours, ...)."""
    return np.asarray(lfilter([1], [1, -discount], values[:, ::-1], axis=1)[:, ::-1])


def _site_value(problem: Problem, site_rewards: Array) -> Array:
    """Of a generator at each site, in the hours from half a journey on."""
    if not problem.generators:
        return site_rewards
    wait = problem.generators.travel_hours // 2
    later = np.pad(site_rewards.clip(min=0), [(0, 0), (0, wait), (0, 0)])[:, wait:]
    return to_come(later, SITE_DISCOUNT)


def _rows(hours: list[Tensors], **targets: Array) -> Tensors:
    """A row for each episode and hour."""
    rows = {key: torch.stack([hour[key] for hour in hours], 1) for key in hours[0]}
    rows |= {key: torch.tensor(values.astype(np.float32)) for key, values in targets.items()}
    return {key: values.flatten(0, 1) for key, values in rows.items()}


def _explore(
    inputs: GraphInputs, envs: Any, network: GraphNetwork, rng: np.random.Generator
) -> TrainingBatch:
    """Play an episode in each env, and give each unit's choices their generalised advantage:

    td_error[t] = reward[t] + DISCOUNT · value[t + 1] − value[t]
    advantage[t] = Σ_k (DISCOUNT · TRACE)^k · td_error[t + k]
    """
    network.serve(inputs)
    hours = []

    @torch.no_grad()
    def sample(observations: Observations) -> Array:
        seen = as_tensors(inputs(observations))
        found = network(seen)
        choices = choose(found.logits, sample=True)
        taken = {"choices": choices, "goal": found.goal, "value": found.value}
        hours.append(seen | taken | {"log_prob": _log_prob(found, choices)})
        return network.actions(choices, found.goal)

    info = _play(envs, rng.integers(len(SEEDS["train"]), size=envs.num_envs), sample)
    value = np.stack([hour["value"].numpy() for hour in hours], 1)
    td_error = info["unit_rewards"][..., network.inputs.entries] - value
    td_error[:, :-1] += DISCOUNT * value[:, 1:]
    advantage = to_come(td_error, DISCOUNT * TRACE)
    site_value = _site_value(inputs.problem, info["site_rewards"])
    return TrainingBatch(inputs, _rows(hours, advantage=advantage, site_value=site_value))


def _log_prob(found: Output, choices: Tensor) -> Tensor:
    return found.logits.log_softmax(-1).gather(-1, choices[..., None])[..., 0]


def _ppo_loss(found: Output, minibatch: Tensors) -> Tensor:
    """The mean over units of VALUE · (V − target)² − gain − ENTROPY · entropy, where

    gain = min(ratio · advantage, clip(ratio, 1 − CLIP, 1 + CLIP) · advantage)
    """
    advantage, log_probs = minibatch["advantage"], found.logits.log_softmax(-1)
    taken = log_probs.gather(-1, minibatch["choices"][..., None])[..., 0]
    ratio = (taken - minibatch["log_prob"]).exp()
    gain = torch.minimum(ratio * advantage, ratio.clamp(1 - CLIP, 1 + CLIP) * advantage)
    entropy = -(log_probs.exp() * log_probs).sum(-1)
    error = (found.value - minibatch["value"] - advantage) ** 2
    return (VALUE * error - gain - ENTROPY * entropy).mean()


def _cloning_loss(found: Output, minibatch: Tensors) -> Tensor:
    taken = _log_prob(found, minibatch["choices"])
    error = (found.value - minibatch["returns"]) ** 2
    return VALUE * error.mean() - taken[taken > -1e6].mean()  # a barred request teaches nothing


def _learn(
    network: GraphNetwork,
    optimizer: torch.optim.Optimizer,
    batches: Sequence[TrainingBatch],
    loss_of: Callable[[Output, Tensors], Tensor],
) -> None:
    """One pass. The sites' value is fitted by Poisson's loss, whose best answer is the mean."""
    minibatches = [
        (batch, rows)
        for batch in batches
        for rows in torch.randperm(len(batch.rows["choices"])).split(MINIBATCH)
    ]
    for at in torch.randperm(len(minibatches)):
        batch, rows = minibatches[at]
        if network.inputs is not batch.inputs:
            network.serve(batch.inputs)
        minibatch = {key: values[rows] for key, values in batch.rows.items()}
        found = network(minibatch, minibatch.get("goal"))
        misfit = found.log_site_value.exp() - minibatch["site_value"] * found.log_site_value
        optimizer.zero_grad()
        (loss_of(found, minibatch) + SITES * misfit.sum() / max(misfit.numel(), 1)).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()


def _clone(run: Run, network: GraphNetwork) -> None:
    """Fit the network to the teacher's actions."""
    batches = [_watch(*lesson) for lesson in run.lessons(np.random.default_rng(run.settings.seed))]
    optimizer = torch.optim.Adam(network.parameters(), 3e-3)
    for _ in range(CLONING_EPOCHS):
        _learn(network, optimizer, batches, _cloning_loss)


def _watch(problem: Problem, policy: Any, seeds: Array) -> TrainingBatch:
    """The policy plays all the episodes at once if it can, and else one after another."""
    inputs, together, played = GraphInputs(problem), is_batched(policy), []
    hours: list[Tensors] = []

    def act(seen: Observations) -> Array:
        first = {key: values[0] for key, values in seen.items()}
        actions = np.array(policy.act_batch(seen) if together else [policy.act(first)], np.int64)
        choices = actions[:, inputs.entries].copy()
        if problem.generators:
            of_generators = choices[:, problem.action_slices["generators"]]
            of_generators.clip(max=FIRST_SITE, out=of_generators)
        hours.append(as_tensors(inputs(seen) | {"choices": choices}))
        return actions

    envs = UnitRewards(envs_of(problem, len(seeds) if together else 1), hindsight=True)
    for some in [seeds] if together else seeds[:, None]:
        policy.reset()
        hours.clear()
        info = _play(envs, some, act)
        returns = to_come(info["unit_rewards"][..., inputs.entries], DISCOUNT)
        site_value = _site_value(problem, info["site_rewards"])
        played.append(_rows(hours, returns=returns, site_value=site_value))
    return TrainingBatch(inputs, {key: torch.cat([p[key] for p in played]) for key in played[0]})
