"""The sets of rows that similar pairs join."""

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch._inputs.sampling import evenly
from mxl_torch.metric.supervision.splits.sizes import MOST
from mxl_torch.retrieval.duplicates.chains import chains


def families(pairs: Array, count: int) -> Array:
    """The chains, unless one takes in most rows. Then, as with clicks, it means little."""
    roots = chains(pairs, count)
    return roots if np.bincount(roots).max() <= MOST * count else np.arange(count)


def sampled_pairs(pairs: Array, limit: int, seed: int) -> tuple[Array, Array]:
    """`Supervision.similar_rows` for pairs."""
    chosen = np.random.default_rng(seed).permutation(len(pairs))[: limit // 2]
    return pairs[chosen].ravel(), np.arange(len(chosen)).repeat(2)


def chain_memberships(pairs: Array, count: int, limit: int, seed: int) -> tuple[Array, Array]:
    """`Supervision.memberships` for pairs."""
    rows = np.unique(pairs)
    classes = families(pairs, count)[rows]
    kept = evenly(classes, limit, seed)
    return rows[kept], classes[kept]


def summed_marks(rows: Array, values: Array, count: int) -> Array:
    """For each of ``count`` rows, a number that stands for the set of its values."""
    rows, values = np.divmod(np.unique(rows * (values.max() + 1) + values), values.max() + 1)
    marks = np.zeros(count, np.int64)
    np.add.at(marks, rows, np.random.default_rng(0).integers(2**40, size=values.max() + 1)[values])
    return marks


def chain_marks(pairs: Array, sets: Array) -> Array:
    """`Supervision.marks` for pairs: rows are alike if their chains pass through the same sets."""
    roots = chains(pairs, len(sets))
    marks, paired = -1 - np.arange(len(sets)), np.unique(pairs)
    marks[paired] = summed_marks(roots[paired], sets[paired], len(sets))[roots[paired]]
    return marks
