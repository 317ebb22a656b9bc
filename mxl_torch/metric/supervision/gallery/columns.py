"""Reading the two columns of similar pairs as the two sides of a search."""

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch.metric.geometry import Points
from mxl_torch.metric.supervision.gallery.matches import with_spares
from mxl_torch.metric.supervision.gallery.two_kinds import likeness, two_kinds
from mxl_torch.retrieval.scoring.answer_key import distinct_pairs


def oriented(pairs: Array, points: Points, seed: int, symmetric: bool) -> tuple[Array, bool]:
    """The distinct pairs, and whether they join two kinds of rows.

    If ``symmetric`` pairs do and their columns mix the kinds, each column is given one kind.
    """
    sample, pairs = np.random.default_rng(seed).permutation(pairs)[:2000], pairs.copy()
    if kind := two_kinds(points, sample.ravel(), np.arange(len(sample)).repeat(2), seed):
        turned = kind(pairs[:, 0]) > kind(pairs[:, 1])
        if symmetric and 0.1 < turned.mean() < 0.9:
            pairs[turned] = pairs[turned, ::-1]
    return distinct_pairs(pairs, np.ones(len(pairs)))[0], kind is not None


def sides_of(pairs: Array, rows: Array, points: Points) -> tuple[Array, Array]:
    """Each column's rows, with those of the unpaired rows that resemble them more."""
    left, right = np.unique(pairs[:, 0]), np.unique(pairs[:, 1])
    spare = np.setdiff1d(with_spares(pairs, rows), pairs)
    second = likeness(points, left, right)(spare) > 0 if len(spare) else np.zeros(0, bool)
    return np.union1d(left, spare[~second]), np.union1d(right, spare[second])
