"""Tensors for a network, and its choices from its logits: the likeliest, or seeded samples."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from policies.policy import Batched


def as_tensors(observations: Mapping[str, NDArray[Any]]) -> dict[str, Tensor]:
    return {key: torch.as_tensor(values) for key, values in observations.items()}


def sparse_tensor(matrix: Any) -> Tensor:
    entries = matrix.tocoo()
    at = torch.tensor(np.array(entries.coords))
    return torch.sparse_coo_tensor(at, entries.data, matrix.shape, check_invariants=True).coalesce()


def choose(logits: Tensor, sample: bool) -> Tensor:
    """Along the last axis. The largest of the logits plus Gumbel noise is a sample."""
    if sample:
        logits = logits - torch.rand_like(logits).clamp(min=1e-9).log().neg().log()
    return logits.argmax(-1)


class Seeded(Batched):
    """Runs a policy that samples by torch on random numbers of its own.

    They follow from the seed, the count of decisions and the observation. So evaluation's batches,
    which each build the policy anew, do not all repeat one stream.
    """

    def __init__(self, policy: Any, seed: int) -> None:
        self._policy, self._seed, self._decisions = policy, seed, 0

    def reset(self) -> None:
        self._policy.reset()

    def act_batch(self, observations: Mapping[str, NDArray[Any]]) -> NDArray[Any]:
        self._decisions += 1
        content = b"".join(np.asarray(v).tobytes() for _, v in sorted(observations.items()))
        words = np.random.SeedSequence([self._seed, self._decisions, zlib.crc32(content)])
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(int(words.generate_state(1)[0]))
            return np.asarray(self._policy.act_batch(observations))
