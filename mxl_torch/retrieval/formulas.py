"""Recall@k, R-precision and MAP@R of a ranking given as keys.

Items at one distance have no order, so a score is its exact mean over all their orders. Ties then
favour neither side, and the order of the rows cannot matter.
"""

from collections.abc import Sequence

import numpy as np

from mxl_torch.inputs import Array


def score_keys(keys: Array, relevant: Array, ks: Sequence[int], depth: int) -> Array:
    """A row for each query: Recall at each of ``ks``, R-precision, and average precision at R.

    ``keys`` is rearranged. ``relevant`` is each query's R, and ``depth`` covers R and ``ks``.
    """
    if depth + 1 < keys.shape[1]:
        keys.partition(depth, axis=1)
    top = np.sort(keys[:, : depth + 1], axis=1)
    # For each rank: the chance of a hit there; given one, the hits so far; and given none before,
    # the chance of none there.
    hit = (top & 1).astype(np.float64)
    found = hit.cumsum(1)
    stops = np.minimum(ks, depth).astype(int) - 1
    miss = 1 - hit[:, : stops.max(initial=0) + 1]

    row, column, offset, size, good, before = _ties(top, keys, found)
    hit[row, column] = good / size
    found[row, column] = before + 1 + offset * (good - 1) / (size - 1)
    head = column < miss.shape[1]
    miss[row[head], column[head]] = (1 - good[head] / (size - offset)[head]).clip(0)

    ranks, least = np.arange(1.0, top.shape[1] + 1), relevant.min()
    hit[:, least:] *= ranks[least:] <= relevant[:, None]
    found *= 1 / ranks
    sums = np.c_[hit.sum(1), np.einsum("ij,ij->i", hit, found)]
    return np.c_[1 - miss.cumprod(1)[:, stops], sums / relevant[:, None]]


def _ties(top: Array, keys: Array, found: Array) -> tuple[Array, ...]:
    """Each place of ``top`` in a run of equal distances whose items are relevant only in part.

    It comes as its row, its column and its offset in the run, then the run's size, the run's hits
    and the hits before the run.
    """
    # Keys at one distance differ in the last bit at most.
    repeats = np.zeros(top.shape, bool)
    np.less_equal(top[:, 1:] ^ top[:, :-1], 1, out=repeats[:, 1:])
    later = np.flatnonzero(repeats)
    opening = np.flatnonzero(np.diff(later, prepend=-2) > 1)
    row, first = np.divmod(later[opening] - 1, top.shape[1])
    shown = np.diff(opening, append=len(later)) + 1
    before = found[row, first] - (top[row, first] & 1)
    size, good = shown.copy(), found[row, first + shown - 1] - before

    # A row's last run may go on past the top.
    cut = first + shown == top.shape[1]
    whole, edge = keys[row[cut]], top[row[cut], -1:] | 1
    good[cut] = np.count_nonzero(whole == edge, axis=1)
    size[cut] = good[cut] + np.count_nonzero(whole == edge - 1, axis=1)

    shown *= (good > 0) & (good < size)
    run = np.repeat(np.arange(len(shown)), shown)
    offset = np.arange(len(run)) - (shown.cumsum() - shown)[run]
    return row[run], first[run] + offset, offset, size[run], good[run], before[run]
