"""A rollout planner on `Simulator`, on public names alone. It is for the tasks of Event.

lsoc evaluate examples/rollout_planner.py:make examples/rollout_planner.py:Reactive \
    --env lsoc/EventSmall-v1 --episodes 8

The base policy only reacts. Every few hours the planner asks, for each decision that needs
foresight, whether taking it now would pay: to curtail a customer, or to send a generator to a site.
It plays each on the same sampled futures, with the base policy for all else, and takes those that
do better than the base policy alone.
"""

import numpy as np

import lsoc_env

PERIOD, HORIZON, FUTURES = 6, 18, 6  # hours between plans, hours played, and samples
HOT, COOL = 1.35, 1.1  # of the highest loading
FIRST_SITE = 2  # a generator's choices from here on send it to a site


class Reactive:
    """Sources help while any transformer is heavily loaded, and batteries charge while none is."""

    def __init__(self, problem):
        self.problem = problem

    def reset(self):
        pass

    def act(self, observation):
        return self.act_batch({key: values[None] for key, values in observation.items()})[0]

    def act_batch(self, seen):
        at, highest = self.problem.action_slices, seen["loading"].max(1, keepdims=True)
        hot, cool = highest > HOT, highest < COOL
        actions = np.zeros((len(hot), len(self.problem.n_choices)), int)
        actions[:, at["vehicles"]] = actions[:, at["generators"]] = hot  # put off, and run
        actions[:, at["batteries"]] = hot + 2 * cool  # discharge, or charge
        return actions  # a request that the masks bar counts as 0


class Planner:
    def __init__(self, problem, base, seed=0):
        self.problem, self.base, self.rng = problem, base, np.random.default_rng(seed)
        self.simulator = lsoc_env.Simulator(problem)
        self.first_choice = problem.n_choices.cumsum() - problem.n_choices
        # The candidates: each contract at its highest level, and the last generator at each site.
        n_levels, generator = problem.contracts.n_levels, len(problem.n_choices) - 1
        sites = np.arange(FIRST_SITE, problem.n_choices[generator])
        self.entry = np.r_[np.arange(len(n_levels)), np.full(len(sites), generator)]
        self.choice = np.r_[n_levels - 1, sites]
        # A row of orders for the base policy alone, and then for each candidate. -1 is no order.
        self.orders = np.full((1 + len(self.entry), len(problem.n_choices)), -1)
        self.orders[1 + np.arange(len(self.entry)), self.entry] = self.choice

    def reset(self):
        self.plan = self.orders[0]

    def act(self, observation):
        if observation["hour"][0] % PERIOD == 0:
            gain, self.plan = self.gains(observation), self.orders[0].copy()
            for candidate in gain.argsort(kind="stable"):  # the best for an entry comes last
                if gain[candidate] > 0:
                    self.plan[self.entry[candidate]] = self.choice[candidate]
        masks = lsoc_env.action_masks(self.problem, observation)
        return self.amended(self.base.act(observation), self.plan, masks)

    def amended(self, actions, orders, masks):
        allowed = np.take_along_axis(masks, self.first_choice + orders.clip(min=0), -1)
        return np.where((orders >= 0) & allowed, orders, actions)

    def gains(self, observation):
        """Of each candidate over the base policy, on common random numbers."""
        seed = int(self.rng.integers(2**32))
        seen = self.simulator.start(observation, FUTURES, seed, copies=len(self.orders))
        orders, returns = self.orders.repeat(FUTURES, 0), 0.0
        for ahead in range(HORIZON):
            actions = self.base.act_batch(seen)
            if ahead < PERIOD:
                actions = self.amended(actions, orders, self.simulator.action_masks())
            seen, rewards, terminated, _, _ = self.simulator.step(actions)
            returns += rewards.reshape(len(self.orders), FUTURES)
            if terminated.all():
                break
        # Among many noisy means some are high by luck, so each must clear its standard error.
        gains = returns[1:] - returns[0]
        return gains.mean(1) - gains.std(1, ddof=1) / np.sqrt(FUTURES)


def make(problem):
    return Planner(problem, Reactive(problem))
