"""Losses of a PSD matrix whose trace is at most 1, in double precision.

A loss takes ``(..., n, n)`` matrices and the step's number, by which a noisy one draws its
minibatch. Without a number, it is the whole loss.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Loss = Callable[[Tensor, int | None], Tensor]
REAL, COMPLEX = torch.float64, torch.complex128


@dataclass(frozen=True)
class Problem:
    size: int
    loss: Loss
    dtype: torch.dtype = REAL


class Draws:
    """One problem's random numbers."""

    def __init__(self, seed: int) -> None:
        self.generator = torch.Generator().manual_seed(seed)

    def normal(self, *shape: int, dtype: torch.dtype = REAL) -> Tensor:
        return torch.randn(shape, dtype=dtype, generator=self.generator)

    def rows(self, count: int, *shape: int) -> Tensor:
        return torch.randint(count, shape, generator=self.generator)

    def rotation(self, size: int, dtype: torch.dtype = REAL) -> Tensor:
        return torch.linalg.qr(self.normal(size, size, dtype=dtype)).Q

    def matrix(self, values: Tensor, trace: float, dtype: torch.dtype = REAL) -> Tensor:
        """One with eigenvalues in these proportions."""
        basis = self.rotation(len(values), dtype)
        return basis * (trace * values / values.sum()) @ basis.mH

    def batches(self, count: int, size: int | None) -> Callable[[int | None], Tensor | slice]:
        """The rows of each step's minibatch, or all rows."""
        drawn = self.rows(count, 4000, size or 1)
        return lambda step: slice(None) if step is None or size is None else drawn[step]


def decades(count: float, size: int) -> Tensor:
    return torch.logspace(0, -count, size, dtype=REAL)


def of_rank(rank: int, size: int) -> Tensor:
    return (rank - torch.arange(size, dtype=REAL)).clamp_min(0)


def forms(matrix: Tensor, vectors: Tensor) -> Tensor:
    """``v^H X v`` for each row ``v``."""
    return ((vectors.conj() @ matrix) * vectors).sum(-1).real


def _classes(draws: Draws, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """1,000 anchors, positives and negatives from ten classes, with features of unlike scales."""
    centres, scales = draws.normal(10, size), 8 * decades(1.5, size)
    informative = torch.arange(size) % 3 == 1
    anchors = draws.rows(10, 1000)
    labels = anchors, anchors, (anchors + 1 + draws.rows(9, 1000)) % 10
    one, two, three = (
        (centres[label] * informative + draws.normal(1000, size)) * scales for label in labels
    )
    return one, two, three


def hinge(draws: Draws, batch: int | None = None) -> Problem:
    anchors, positives, negatives = _classes(draws, 32)
    near, far, rows = anchors - positives, anchors - negatives, draws.batches(1000, batch)

    def loss(matrix: Tensor, step: int | None) -> Tensor:
        return (
            (1 + forms(matrix, near[rows(step)]) - forms(matrix, far[rows(step)])).relu().mean(-1)
        )

    return Problem(32, loss)


def tomography(draws: Draws) -> Problem:
    state = draws.matrix(of_rank(2, 16) + 0.003, 1, COMPLEX)
    outcomes = torch.cat([draws.rotation(16, COMPLEX) for _ in range(30)])
    counts = torch.poisson(2000 * forms(state, outcomes), draws.generator)
    return Problem(16, lambda x, _: -(forms(x, outcomes).log() @ counts) / counts.sum(), COMPLEX)


def quadratic(draws: Draws) -> Problem:
    wanted, scales = draws.matrix(decades(1, 24), 0.7), draws.matrix(decades(2, 24), 1)
    return Problem(24, lambda x, _: (scales @ (x - wanted)).square().sum((-2, -1)))


def capacity(draws: Draws) -> Problem:
    channel = 3 * draws.normal(16, 16, dtype=COMPLEX)

    def loss(matrix: Tensor, _: int | None) -> Tensor:
        return -(torch.eye(16) + channel @ matrix @ channel.mH).slogdet().logabsdet

    return Problem(16, loss, COMPLEX)


def completion(draws: Draws) -> Problem:
    wanted, seen = draws.matrix(of_rank(3, 48), 1), (draws.normal(48, 48) > 0.5).triu()
    return Problem(48, lambda x, _: ((x - wanted) * (seen | seen.T)).square().sum((-2, -1)))


def covariance(draws: Draws, batch: int | None = None) -> Problem:
    root = torch.linalg.cholesky(draws.matrix(decades(2, 16), 0.6))
    samples, rows = draws.normal(500, 16) @ root.T, draws.batches(500, batch)

    def loss(matrix: Tensor, step: int | None) -> Tensor:
        return matrix.slogdet().logabsdet + forms(matrix.inverse(), samples[rows(step)]).mean(-1)

    return Problem(16, loss)


def phases(draws: Draws) -> Problem:
    """Phase retrieval by least absolute errors, with one measurement in twenty corrupted."""
    probes = draws.normal(300, 20)
    measured = forms(draws.matrix(of_rank(1, 20), 0.8), probes)
    measured[::20] += 3 * draws.normal(15).abs()
    return Problem(20, lambda x, _: (forms(x, probes) - measured).abs().mean(-1))


def pairs(draws: Draws) -> Problem:
    """Logistic regression of whether a pair matches on its distance, 64 pairs at a time."""
    anchors, positives, negatives = _classes(draws, 24)
    gaps = torch.cat([anchors - positives, anchors - negatives]) @ draws.rotation(24)
    signs, rows = torch.tensor([1.0, -1.0]).repeat_interleave(1000), draws.batches(2000, 64)

    def loss(matrix: Tensor, step: int | None) -> Tensor:
        margins = signs[rows(step)] * (forms(matrix, gaps[rows(step)]) - 2)
        return torch.nn.functional.softplus(margins).mean(-1)

    return Problem(24, loss)


def sensing(draws: Draws) -> Problem:
    """The least total error of an estimate, over how to share a budget among directions."""
    prior, gains = draws.matrix(decades(2, 20), 0.5), draws.matrix(decades(1, 20), 60)

    def loss(matrix: Tensor, _: int | None) -> Tensor:
        return (prior + gains @ matrix @ gains).inverse().diagonal(0, -2, -1).sum(-1)

    return Problem(20, loss)


def worst_user(draws: Draws) -> Problem:
    """Multicast beamforming: the least power that any of 40 users receives."""
    channels = draws.normal(40, 16, dtype=COMPLEX) * decades(0.7, 16)
    return Problem(16, lambda x, _: -forms(x, channels).amin(-1), COMPLEX)


def regression(draws: Draws) -> Problem:
    """Well conditioned, so that only the noise of 16 measurements at a time is in the way."""
    probes, rows = draws.normal(2000, 16), draws.batches(2000, 16)
    measured = forms(draws.matrix(decades(2, 16), 0.8), probes) + 0.1 * draws.normal(2000)

    def loss(matrix: Tensor, step: int | None) -> Tensor:
        return (forms(matrix, probes[rows(step)]) - measured[rows(step)]).square().mean(-1)

    return Problem(16, loss)


PROBLEMS: dict[str, Callable[[Draws], Problem]] = {
    "Triplet hinge, unwhitened": hinge,
    "The same on minibatches of 64": lambda draws: hinge(draws, 64),
    "State tomography by likelihood": tomography,
    "Badly scaled quadratic": quadratic,
    "MIMO capacity": capacity,
    "Matrix completion, rank 3": completion,
    "Gaussian covariance likelihood": covariance,
    "Phase retrieval, absolute errors": phases,
    "Logistic pairs on minibatches of 64": pairs,
    "Sensing budget": sensing,
    "Covariance on minibatches of 64": lambda draws: covariance(draws, 64),
    "Worst of 40 users": worst_user,
    "Regression on minibatches of 16": regression,
}
