"""The sets of rows that pairs join."""

import numpy as np

from mxl_torch.inputs import Array


def chains(pairs: Array, count: int) -> Array:
    """For each row, the first of the rows that a chain of pairs joins it to."""
    roots = np.arange(count)
    while ((ends := roots[pairs])[:, 0] != ends[:, 1]).any():
        np.minimum.at(roots, ends.max(1), ends.min(1))
        while (roots[roots] != roots).any():
            roots = roots[roots]
    return roots
