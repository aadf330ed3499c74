"""PPO in one file, in CleanRL's manner, on public names alone. It needs torch.

python examples/ppo.py 200000
lsoc evaluate examples/ppo.py:make rule none --env lsoc/EventSmall-v1 --split validation --cities 4

Three things make it learn where a stock PPO does not. One small network serves every unit. It reads
how much relief at the unit's own load would help, from `Sensitivities`. And each unit learns from
a reward of its own, from `UnitRewards`, which a paper should declare.
"""

import sys
import time
from dataclasses import dataclass

import gymnasium
import numpy as np
import torch
from torch import nn

import lsoc_env
from lsoc_env.wrappers import UnitRewards


@dataclass
class Settings:
    steps: int = 200_000
    seed: int = 0
    env_id: str = "lsoc/EventSmall-v1"
    cities: int = 4
    envs_per_city: int = 16
    learning_rate: float = 3e-3
    gamma: float = 0.98
    gae_lambda: float = 0.85
    clip: float = 0.2
    entropy_weight: float = 0.002
    value_weight: float = 0.02
    epochs: int = 2
    minibatch: int = 192  # hours, each with all its units
    path: str = "ppo.pt"


AHEAD = [0, 3, 8]  # the hours for which loadings are predicted
LOADINGS = np.array([1.05, 1.3], np.float32)  # relief is measured above each of these
KINDS = ("contracts", "vehicles", "solar", "batteries", "generators")
N_FEATURES, N_CHOICES, GO = 30, 3, 2  # a generator's third choice is to go to the best site


class Units:
    """Turns one city's observations into features (envs, units, N_FEATURES) and masks."""

    def __init__(self, problem):
        self.problem = problem
        self.model = lsoc_env.Sensitivities(problem, loads=problem.controlled)
        kinds = [getattr(problem, kind).load for kind in KINDS]
        *fixed, self.sites = (problem.controlled.searchsorted(loads) for loads in kinds)
        self.at = np.concatenate(fixed)
        self.kind = np.zeros((len(problem.n_choices), len(KINDS)))
        for column, kind in enumerate(KINDS):
            self.kind[problem.action_slices[kind], column] = 1
        self.exists = np.arange(N_CHOICES) < problem.n_choices[:, None]
        first = problem.n_choices.cumsum() - problem.n_choices
        self.in_masks = first[:, None] + np.arange(N_CHOICES) * self.exists

    def of_loads(self, seen):
        """(envs, loads, 8): relief at three hours and two loadings, the oil nearby, no supply."""
        predicted = self.model.predict(seen, AHEAD)
        weights = [((predicted.loading - least) / 0.25).clip(0, 1) for least in LOADINGS]
        weights.append(((seen["oil"][:, None] - 85) / 30).clip(min=0) * (predicted.loading > 0.8))
        relief = [predicted.gradient(w * self.model.rating_kw).real_power for w in weights]
        cut_off = ~predicted.served[:, None, self.model.loads]
        return 2 * np.hstack([*relief[:2], relief[2][:, :1], cut_off]).swapaxes(1, 2)

    def __call__(self, seen):
        """Also the site to which each generator would go: the best to the first, and so on."""
        problem, loads = self.problem, self.of_loads(seen)
        env, site = np.arange(len(loads))[:, None], seen["generator_site"].astype(int)
        need = loads[:, self.sites][..., [2, 5, 6, 7]].sum(2)
        goal = (-need).argsort(1, kind="stable")[:, : site.shape[1]]
        here = loads[env, self.sites[site]] * (site >= 0)[..., None]

        slices, own = problem.action_slices, np.zeros((len(loads), len(self.kind), 11))
        last_notice = seen["notified"][:, -seen["locked"].shape[1] :]
        own[:, slices["contracts"], :3] = np.dstack(
            [last_notice, seen["locked"] / 3, seen["hours_left"] / 6]
        )
        own[:, slices["vehicles"], 0] = seen["owed_kwh"] / problem.vehicles.kw / 4
        own[:, slices["batteries"], 0] = seen["charge"]
        own[:, slices["generators"], :3] = np.dstack(
            [site < 0, seen["travel_left"] / 3, site == goal]
        )
        own[:, slices["generators"], 3:] = loads[env, self.sites[goal]]

        angle, left = seen["hour"] * np.pi / 12, problem.hours - seen["hour"]
        out, weather = (
            seen["feeders_out"].sum(1, keepdims=True) / 2,
            20 * seen["demand_factor"] - 20,
        )
        city = np.hstack([np.sin(angle), np.cos(angle), left / 36, (left < 6), out, weather])
        rows = own.shape[:2]
        features = [
            np.hstack([loads[:, self.at], here]),
            own,
            np.broadcast_to(self.kind, (*rows, len(KINDS))),
            np.broadcast_to(city[:, None], (*rows, city.shape[1])),
        ]
        allowed = lsoc_env.action_masks(problem, seen)[:, self.in_masks] & self.exists
        allowed[:, slices["generators"], GO] = (seen["travel_left"] == 0) & (site != goal)
        return np.concatenate(features, 2, dtype=np.float32), allowed, goal


def env_actions(choices, goal):
    actions = choices.numpy().copy()
    of_generators = actions[:, -goal.shape[1] :]
    of_generators += (of_generators == GO) * goal
    return actions


class Agent(nn.Module):
    """Each unit's distribution over its choices, and the value of its own rewards to come."""

    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(
            nn.Linear(N_FEATURES, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU()
        )
        self.actor, self.critic = nn.Linear(64, N_CHOICES), nn.Linear(64, 1)
        nn.init.zeros_(self.actor.weight)
        self.actor.bias.data = torch.tensor([0.5, 0.0, 0.0])  # at first, mostly do nothing

    def forward(self, features, allowed):
        hidden = self.body(torch.as_tensor(features))
        logits = (4 * self.actor(hidden)).masked_fill(~torch.as_tensor(allowed), -1e8)
        choices = torch.distributions.Categorical(logits=logits, validate_args=False)
        return choices, 4 * self.critic(hidden)[..., 0]


class Policy:
    """The trained agent, for `lsoc evaluate`. Each unit takes its likeliest choice."""

    def __init__(self, problem, agent):
        self.units, self.agent = Units(problem), agent

    def reset(self):
        pass

    def act(self, observation):
        return self.act_batch({key: values[None] for key, values in observation.items()})[0]

    @torch.no_grad()
    def act_batch(self, observations):
        features, allowed, goal = self.units(observations)
        return env_actions(self.agent(features, allowed)[0].mode, goal)


def make(problem, path=Settings.path):
    agent = Agent()
    agent.load_state_dict(torch.load(path, weights_only=True))
    return Policy(problem, agent)


def train(s):
    torch.manual_seed(s.seed)
    torch.set_num_threads(1)
    towns, count = lsoc_env.CITY_SEEDS["train"][: s.cities], s.cities * s.envs_per_city
    envs = UnitRewards(gymnasium.make_vec(s.env_id, count, grid_seed=towns), hindsight=True)
    problems = envs.unwrapped.problems[:: s.envs_per_city]
    cities, hours = [Units(problem) for problem in problems], problems[0].hours
    agent, rng = Agent(), np.random.default_rng(s.seed)
    optimizer = torch.optim.Adam(agent.parameters(), s.learning_rate, eps=1e-6)

    def observe(seen):
        split = {key: np.split(values, s.cities) for key, values in seen.items()}
        found = [units({k: v[at] for k, v in split.items()}) for at, units in enumerate(cities)]
        return map(np.concatenate, zip(*found, strict=True))

    for step in range(0, s.steps, count * hours):
        optimizer.param_groups[0]["lr"] = s.learning_rate * (1 - step / s.steps)

        # Play an episode in each env.
        seen, _ = envs.reset(seed=int(rng.integers(len(lsoc_env.SEEDS["train"]) - count)))
        rollout, cost = [], 0.0
        for _ in range(hours):
            features, allowed, goal = observe(seen)
            with torch.no_grad():
                choices, value = agent(features, allowed)
                choice = choices.sample()
            rollout.append((features, allowed, choice, choices.log_prob(choice), value))
            seen, reward, _, _, info = envs.step(env_actions(choice, goal))
            cost -= reward.mean()
        columns = [torch.as_tensor(np.stack(column, 1)) for column in zip(*rollout, strict=True)]

        # Generalised advantage estimation, for each unit on its own rewards.
        value, advantage = columns[-1], torch.tensor(info["unit_rewards"], dtype=torch.float32)
        advantage -= value
        for t in reversed(range(hours - 1)):
            advantage[:, t] += s.gamma * (value[:, t + 1] + s.gae_lambda * advantage[:, t + 1])
        batch = [column.flatten(0, 1) for column in (*columns, advantage)]

        # The clipped objective, with each unit's own ratio.
        for _ in range(s.epochs):
            for rows in torch.randperm(count * hours).split(s.minibatch):
                features, allowed, choice, old_log_prob, old_value, gain = (c[rows] for c in batch)
                choices, value = agent(features, allowed)
                ratio = (choices.log_prob(choice) - old_log_prob).exp()
                clipped = torch.minimum(ratio * gain, ratio.clamp(1 - s.clip, 1 + s.clip) * gain)
                error = (value - old_value - gain) ** 2
                loss = s.value_weight * error - clipped - s.entropy_weight * choices.entropy()
                optimizer.zero_grad()
                loss.mean().backward()
                nn.utils.clip_grad_norm_(agent.parameters(), 1.0)
                optimizer.step()
        print(f"{step + count * hours:,} steps, {time.process_time():.0f} s of CPU: ${cost:,.0f}")
    torch.save(agent.state_dict(), s.path)


if __name__ == "__main__":
    train(Settings(*map(int, sys.argv[1:3])))  # steps, and a seed
