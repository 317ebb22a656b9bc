"""The sets of rows that pairs join."""

import numpy as np

from mxl_torch._inputs.arrays import Array


def chains(pairs: Array, count: int) -> Array:
    """For each row, the first of the rows that a chain of pairs joins it to."""
    roots = np.arange(count)
    while ((ends := roots[pairs])[:, 0] != ends[:, 1]).any():
        np.minimum.at(roots, ends.max(1), ends.min(1))
        while (roots[roots] != roots).any():
            roots = roots[roots]
    return roots


def ties(codes: Array, rows: Array | None = None) -> Array:
    """Pairs that chain together the rows of each code."""
    rows = np.arange(len(codes)) if rows is None else rows
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return np.c_[rows, rows[first[inverse]]]
