"""The world as data and rules: the Problem, the State, the draws, and each part of them."""
