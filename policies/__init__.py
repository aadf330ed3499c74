"""The deciders: the paper's four policies, a stochastic look-ahead, and learned ones."""

from policies.policy import Policy
from policies.registry import make

__all__ = ["Policy", "make"]
