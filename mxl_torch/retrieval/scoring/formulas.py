"""Recall@k, R-precision, average precision, nDCG@10 and reciprocal rank of a ranking's keys.

Items at one distance have no order, so a score is its exact mean over all their orders. Ties then
favour neither side, and the order of the rows cannot matter.
"""

from collections.abc import Sequence

import numpy as np

from mxl_torch._inputs.arrays import Array

NDCG_DEPTH = 10


def score_keys(
    keys: Array, relevant: Array, ks: Sequence[int], depth: int, full: bool = False
) -> Array:
    """A row for each query: Recall at each of ``ks``, R-precision, and average precision at R.

    ``keys`` is rearranged. ``relevant`` is each query's R, and ``depth`` covers R and ``ks``.
    With ``full``, it covers every item, and a last column has the average precision of all.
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
    found *= 1 / ranks
    whole = [np.einsum("ij,ij->i", hit, found)] if full else []
    hit[:, least:] *= ranks[least:] <= relevant[:, None]
    sums = np.column_stack([hit.sum(1), np.einsum("ij,ij->i", hit, found), *whole])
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


def graded_scores(keys: Array, rows: Array, columns: Array, grades: Array) -> Array:
    """A row for each query: nDCG@10, the reciprocal rank of its first hit, and that rank.

    ``keys`` covers the whole gallery. Its hits are at ``rows`` and ``columns``, in order of rows,
    and each gains its grade, as in trec_eval.
    """
    count, depth = len(keys), min(NDCG_DEPTH, keys.shape[1])
    top = np.sort(np.partition(keys, depth - 1, axis=1)[:, :depth], axis=1) >> 1
    level, starts = keys[rows, columns] >> 1, rows.searchsorted(np.arange(count))

    def up_to(levels: Array) -> Array:
        return np.count_nonzero(keys <= (2 * levels + 1)[:, None], axis=1)

    # A hit shares the ranks from `ahead` to `through` with the items at its distance.
    ahead, through = (top[rows] < level[:, None]).sum(1), (top[rows] <= level[:, None]).sum(1)
    through = np.where(through == depth, up_to(top[:, -1])[rows], through)
    discounts = 1 / np.log2(np.arange(NDCG_DEPTH) + 2)
    sums = np.r_[0, discounts.cumsum()]
    shares = (sums[through.clip(max=depth)] - sums[ahead]) / (through - ahead).clip(1)
    best = grades[np.lexsort((-grades, rows))]
    places = np.arange(len(rows)) - starts[rows]
    ideal = np.bincount(rows, best * np.r_[discounts, 0][places.clip(max=NDCG_DEPTH)])

    first = np.minimum.reduceat(level, starts)
    before, good = up_to(first - 1), np.bincount(rows, level == first[rows])
    tied, reciprocal = up_to(first) - before, 1 / (before + 1)
    for row in np.flatnonzero(tied > good):
        # The chance of a hit at each tied rank, given none before it.
        chances = good[row] / np.arange(tied[row], good[row] - 1, -1)
        chances *= np.r_[1, (1 - chances[:-1]).cumprod()]
        reciprocal[row] = chances @ (1 / (before[row] + 1 + np.arange(len(chances))))
    gains = np.bincount(rows, grades * shares)
    return np.c_[gains / ideal, reciprocal, before + (tied + 1) / (good + 1)]
