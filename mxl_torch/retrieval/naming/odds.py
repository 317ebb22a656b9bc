"""From a query's distances to its nearest classes, to the chance that it is of each.

Among ``C`` classes, the log-odds of class ``c`` against none of them are

    level(d_1) - steepness * (d_c^2 - d_1^2) + (growth - fading * d_c^2) * log(n_c) - log(C)

where ``d_c`` is the distance to its nearest item, ``d_1`` the least of those, and ``n_c`` its
number of items. The last term is the class's prior, which keeps the chances true as an index grows.
The others are fitted to trials, by multinomial logistic regression.
"""

from typing import NamedTuple

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch.retrieval.naming.trials import Trials

LEAST_CLASSES = 8  # fewer say too little of any others
_RIDGE, _STEPS, _KNOTS = 0.01, 50, 48
_NEVER = -50.0  # log-odds
# An item this near to one of another class, as a share of what is usual, is a copy of it.
_COPY = 0.1


class Odds(NamedTuple):
    """The ``levels`` at rising ``distances``, the formula's three ``slopes``, and how many
    ``classes`` bear them out.
    """

    distances: Array
    levels: Array
    slopes: Array
    classes: Array

    @classmethod
    def of(cls, parts: list[Trials]) -> "Odds | None":
        """None if the trials are too few."""
        if not parts:
            return None
        trials = Trials(*map(np.concatenate, zip(*parts, strict=True)))
        nearest, is_stranger = trials.distances[:, 0], trials.strangers >= 0
        kept = np.isfinite(nearest)
        kept[is_stranger] &= are_apart(nearest[is_stranger])
        trials = Trials(*(column[kept] for column in trials))
        count = len(np.unique(trials.strangers[trials.strangers >= 0]))
        if count < LEAST_CLASSES:
            return None
        unit = np.median(nearest[kept & is_stranger])
        scaled = np.nan_to_num(trials.distances / unit, posinf=0).clip(max=10)
        first = scaled[:, :1] + 0 * scaled
        size = np.log(trials.sizes)
        terms = [first**0, first - 1, first**2 - 1, first**2 - scaled**2, size, -size * scaled**2]
        priors = np.where(np.isfinite(trials.distances), -np.log(trials.among)[:, None], -np.inf)
        weights = _regressed(np.stack(terms, 2), priors, trials)
        if weights[-1] < 0:  # a class would gain from being far away
            weights = np.r_[_regressed(np.stack(terms[:-1], 2), priors, trials), 0]
        *level, steepness, growth, fading = weights
        # A nearer query is never less likely to be known, and one beyond all trials is a stranger.
        knots = np.linspace(0, np.quantile(first, 0.995), _KNOTS)
        levels = np.stack([knots**0, knots - 1, knots**2 - 1], 1) @ level
        return cls(
            unit * np.r_[knots, 4 * knots[-1]],
            np.maximum.accumulate(np.r_[_NEVER, levels[::-1]])[::-1].copy(),
            np.array([max(steepness, 1e-3) / unit**2, growth, fading / unit**2]),
            np.array([count]),
        )

    def logits(self, distances: Array, sizes: Array) -> Array:
        """For each query's rising distances to some classes, without their prior."""
        first = distances[:, :1]
        level, (steepness, growth, fading) = (
            np.interp(first, self.distances, self.levels),
            self.slopes,
        )
        by_size = (growth - fading * distances**2) * np.log(sizes)
        return level - steepness * (distances**2 - first**2) + by_size


def are_apart(distances: Array) -> Array:
    """Which strangers' distances are real, and not those of one picture under two names."""
    usual = distances[np.isfinite(distances) & (distances > 0)]
    return np.isfinite(distances) & (distances > _COPY * (np.median(usual) if len(usual) else 0))


def shares(logits: Array) -> tuple[Array, Array]:
    """The chances for ``(q, m)`` log-odds against none, and the logarithm of their divisor."""
    total = np.logaddexp(0, np.logaddexp.reduce(logits, 1))
    return np.exp(logits - total[:, None]), total


def _regressed(terms: Array, priors: Array, trials: Trials) -> Array:
    """The likeliest weights of ``(n, m, t)`` terms, by Newton's method with halved steps."""
    counts, ridge = trials.weights, _RIDGE * np.eye(terms.shape[2])
    right = (terms * trials.hits[..., None]).sum(1)

    def loss(weights: Array) -> float:
        surprise = shares(terms @ weights + priors)[1] - right @ weights
        return float(counts @ surprise + weights @ ridge @ weights / 2)

    weights = np.zeros(terms.shape[2])
    for _ in range(_STEPS):
        weighed = shares(terms @ weights + priors)[0][..., None] * terms
        means = weighed.sum(1)
        gradient = counts @ (means - right) + ridge @ weights
        curvature = np.tensordot(counts[:, None, None] * weighed, terms, ([0, 1], [0, 1]))
        step = np.linalg.solve(curvature - (counts * means.T) @ means + ridge, gradient)
        before = loss(weights)
        while gradient @ step > 1e-4 and loss(weights - step) > before:
            step /= 2
        if gradient @ step <= 1e-4:
            break
        weights = weights - step
    return weights
