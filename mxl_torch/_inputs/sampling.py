"""Random places among rows that have class numbers."""

import numpy as np

from mxl_torch._inputs.arrays import Array


def shuffled(codes: Array, seed: int) -> Array:
    """Places in random order, class by class, with the classes in random order."""
    rng = np.random.default_rng(seed)
    return np.lexsort((rng.random(len(codes)), rng.permutation(codes.max() + 1)[codes]))


def evenly(classes: Array, limit: int, seed: int) -> Array:
    """Up to ``limit`` random places, to which each class gives as many as any other, or all."""
    return np.sort(in_runs(classes, 1, seed)[:limit])


def in_runs(classes: Array, run: int, seed: int) -> Array:
    """All places in random order, in which the classes take turns to give a ``run`` of theirs."""
    order = shuffled(classes, seed)
    starts = np.diff(classes[order], prepend=-1) != 0
    turns = np.arange(len(order)) - np.flatnonzero(starts)[starts.cumsum() - 1]
    return order[(turns // run).argsort(kind="stable")]
