"""One small network that serves every load, on any grid and with any contracts."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from sb3_contrib.common.maskable.policies import MaskableMultiInputActorCriticPolicy
from torch import Tensor, nn

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError
from lsoc_env.model.observed import check_observation
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import Observation
from policies.learned.sampling import as_tensors, choose
from policies.policy import Batched

WIDTH = 32
N_FEATURES = 17
_BARRED = -1e8


class LoadNetwork(nn.Module):
    """Scores a load's levels from its own features and a few of the whole city's."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.serve(problem)
        self.body = nn.Sequential(
            nn.Linear(N_FEATURES, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH), nn.ReLU()
        )
        self.actor = nn.Linear(WIDTH, 2)
        self.critic = nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.ReLU(), nn.Linear(WIDTH, 1))
        for parameter in self.actor.parameters():  # start with all levels equally likely
            parameter.data *= 0.01

    @staticmethod
    def fits(problem: Problem) -> bool:
        return not (problem.physical or problem.resources or problem.budget)

    def serve(self, problem: Problem) -> None:
        """Take this Problem's contracts, with the weights as they are."""
        if not LoadNetwork.fits(problem):
            raise InputError(
                "this model reads the relief features and sets contracts alone, without budgets; "
                "`lsoc train` on this task makes one that fits it"
            )
        self.problem, contracts, self._hours = problem, problem.contracts, problem.hours
        self._levels = torch.tensor(contracts.levels, dtype=torch.float32)
        self._exists = torch.tensor(contracts.exists)
        terms = [contracts.notice_hours, contracts.dwell_hours[:, 0], contracts.dwell_hours[:, -1]]
        terms_by_load = np.array(
            [*(hours / 6 for hours in terms), contracts.compliance, contracts.levels[:, -1]]
        )
        self._terms = torch.tensor(terms_by_load, dtype=torch.float32)

    def forward(self, seen: Mapping[str, Tensor], masked: bool) -> tuple[Tensor, Tensor]:
        """Logits (batch, loads, levels), and the state's value (batch, 1)."""
        demand = seen["demand"]
        notified = seen["notified"].reshape(len(demand), -1, demand.shape[1])
        last, locked = notified[:, -1], seen["locked"]
        left = (self._hours - seen["hour"]) / 6
        features = [
            demand - 1,
            *(2 * torch.log1p(seen[key]) - 1 for key in ("relief", "relief_deep", "relief_ahead")),
            2 * last,
            notified.mean(1),
            locked / 3,
            10 * seen.get("demand_error", torch.zeros(1)),
            (left - self._terms[0]).clamp(0, 1),
            left / 3,
            seen["feeders_out"].sum(1, keepdim=True).clamp(max=8) / 4,
            last.mean(1, keepdim=True),
            *self._terms,
        ]
        hidden = self.body(torch.stack(torch.broadcast_tensors(*features), dim=-1))
        # A parabola over the levels fits any ladder of them.
        slope, bend = (4 * self.actor(hidden)).unsqueeze(-1).unbind(-2)
        is_last = (self._levels - last[..., None]).abs() < 1e-6
        logits = slope * self._levels + bend * self._levels * (1 - self._levels)
        allowed = self._exists & (is_last | (locked[..., None] == 0)) if masked else self._exists
        return logits.masked_fill(~allowed, _BARRED), self.critic(hidden.mean(1))


class LearnedPolicy(Batched):
    """A trained network as a Policy: each load's likeliest allowed level, or a `sample`."""

    def __init__(self, network: LoadNetwork, sample: bool = False) -> None:
        self._network, self._sample = network, sample

    def act_batch(self, observations: Observation) -> Array:
        check_observation(self._network.problem, observations)
        with torch.no_grad():
            logits, _ = self._network(as_tensors(observations), True)
        return np.asarray(choose(logits, self._sample).numpy())


def _joint(by_load: Tensor) -> Tensor:
    """The sum over loads, over the root of their count.

    PPO clips the ratio of these, so each load may then move as far in an update as a lone one.
    With the plain sum, a hundred loads share one trust region and barely learn.
    """
    return by_load.sum(1) / math.sqrt(by_load.shape[1])


class SharedLoadPolicy(MaskableMultiInputActorCriticPolicy):
    """The network as the policy of PPO or MaskablePPO.

    It treats all loads as one categorical tensor, where SB3 would loop over them. The masks that
    MaskablePPO passes follow from the observation, so only their presence is read.
    """

    def __init__(self, *args: Any, problem: Problem, use_sde: bool = False, **kwargs: Any) -> None:
        self._problem = problem
        super().__init__(*args, **kwargs)

    def _build(self, lr_schedule: Any) -> None:
        self.network = LoadNetwork(self._problem)
        self.optimizer = torch.optim.Adam(self.network.parameters(), lr_schedule(1), eps=1e-5)

    def _choices(self, obs: Any, action_masks: Any) -> tuple[Any, Tensor]:
        logits, value = self.network(obs, action_masks is not None)
        return torch.distributions.Categorical(logits=logits, validate_args=False), value

    def forward(self, obs: Any, deterministic: bool = False, action_masks: Any = None) -> Any:
        choices, value = self._choices(obs, action_masks)
        action = choices.mode if deterministic else choices.sample()
        return action, value, _joint(choices.log_prob(action))

    def evaluate_actions(self, obs: Any, actions: Tensor, action_masks: Any = None) -> Any:
        choices, value = self._choices(obs, action_masks)
        return value, _joint(choices.log_prob(actions.long())), _joint(choices.entropy())

    def predict_values(self, obs: Any) -> Tensor:
        return self._choices(obs, None)[1]

    def _predict(
        self, observation: Any, deterministic: bool = False, action_masks: Any = None
    ) -> Any:
        return self.forward(observation, deterministic, action_masks)[0]
