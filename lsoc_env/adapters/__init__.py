"""Thin adapters to other RL libraries. Each module needs its extra."""
