"""The sets of rows that similar pairs join, and folds that keep a row with all its pairs."""

import numpy as np

from mxl_torch.inputs import Array
from mxl_torch.metric.supervision.interface import FOLDS, are_many_and_small


def chains(pairs: Array, count: int) -> Array:
    """For each row, the first of the rows that a chain of pairs joins it to."""
    roots = np.arange(count)
    while ((ends := roots[pairs])[:, 0] != ends[:, 1]).any():
        np.minimum.at(roots, ends.max(1), ends.min(1))
        while (roots[roots] != roots).any():
            roots = roots[roots]
    return roots


def families(pairs: Array, count: int) -> Array:
    """The chains, unless one takes in most rows. Then, as with clicks, it means little."""
    roots = chains(pairs, count)
    return roots if np.bincount(roots).max() <= 0.6 * count else np.arange(count)


def row_folds(
    pairs: Array, count: int, holdout: str, parts: int, rng: np.random.Generator
) -> tuple[Array, bool]:
    """Each row's fold, and whether chains are kept whole, as if they were classes."""
    roots = chains(pairs, count)
    linked = np.unique(roots[pairs[:, 0]])
    if holdout == "classes" and len(linked) < 2 * FOLDS:
        raise ValueError(
            f"holding out classes needs {2 * FOLDS} sets of rows that no similar pair joins, "
            f"but there are {len(linked)}"
        )
    sizes = np.bincount(roots)[roots[pairs[:, 0]]]
    if holdout == "classes" or (holdout == "auto" and are_many_and_small(sizes, len(linked), True)):
        folds = rng.permutation(count) % parts
        folds[linked] = rng.permutation(len(linked)) % parts
        return folds[roots], True
    # A pair has two chances to be held out, so each fold gets half as many rows.
    return rng.permutation(count) % (2 * parts), False
