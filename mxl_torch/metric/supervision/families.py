"""The sets of rows that pairs or shared tags join."""

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch.retrieval.duplicates.chains import chains

# A chain with more than this share of the rows, as clicks make, says little of its members.
_MOST = 0.6


def families(pairs: Array, count: int) -> Array | None:
    """For each of ``count`` rows, the first of its chain; None if one chain has most that pair."""
    roots = chains(pairs, count)
    sizes = np.bincount(roots[np.unique(pairs)], minlength=1)
    return roots if sizes.max() <= _MOST * sizes.sum() else None


def summed_values(rows: Array, values: Array, count: int) -> Array:
    """For each of ``count`` rows, a number that stands for the set of its values."""
    rows, values = np.divmod(np.unique(rows * (values.max() + 1) + values), values.max() + 1)
    sums = np.zeros(count, np.int64)
    np.add.at(sums, rows, np.random.default_rng(0).integers(2**40, size=values.max() + 1)[values])
    return sums
