"""Minibatches for a search: queries, their matches, and the items most like their matches."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch.metric.contrasts import Contrasts
from mxl_torch.metric.geometry import Points
from mxl_torch.metric.supervision.gallery.direction import Direction
from mxl_torch.metric.supervision.interface import Batch
from mxl_torch.retrieval.scoring.relevance import Listed

# So many queries have their hard negatives sought, each among so many items.
_MINED, _CANDIDATES = 8192, 30_000
# Each keeps so many, and brings a random one of them to a batch.
_KEPT = 10
_LEAST_MATCHED = 3 * _KEPT
# If fewer queries than this find a match first, the matches are a few of many that would do. The
# nearest items are then no true negatives, so each query meets this many random ones instead.
LEAST_FOUND, _RANDOM = 0.1, 16


@dataclass(frozen=True)
class SearchBatch:
    """Rows, of which the first are queries and the others items.

    ``matches`` has one match for each query, and ``negatives`` is ``(queries, items)``.
    """

    rows: Array
    matches: Tensor
    negatives: Tensor

    def contrasts(self, distances: Tensor, most: int | None) -> Contrasts:
        count, device = len(self.matches), distances.device
        block = distances[:count, count:]
        positive = block.gather(1, self.matches.to(device)[:, None])
        every = torch.ones_like(positive, dtype=torch.bool)
        negatives = self.negatives.to(device)
        return Contrasts(positive, every, block, negatives, torch.ones_like(positive[:, 0]))


def nearest_misses(
    search: Direction, points: Points, rng: np.random.Generator, most: int = _MINED
) -> tuple[Array, Array, float]:
    """Some of the queries, each one's nearest negatives, and the share that find a match first."""
    queries = np.sort(rng.permutation(np.unique(search.pairs[:, 0]))[:most])
    pairs = search.pairs[np.isin(search.pairs[:, 0], queries)]
    matched = rng.permutation(np.unique(pairs[:, 1]))[: _CANDIDATES // 2]
    items = np.union1d(matched, rng.permutation(search.items)[: _CANDIDATES - len(matched)])
    listed, gallery = Listed(0, 0, pairs), points(items)
    norms, rivals, found = gallery.square().sum(1), [], 0
    for piece in pieces(len(queries), len(items)):
        distances = torch.addmm(norms, points(queries[piece]), gallery.T, alpha=-2)
        hits = torch.from_numpy(listed.matches(queries[piece], items))
        best = distances.masked_fill(~hits, torch.inf).amin(1)
        distances.masked_fill_(torch.from_numpy(search.spared(queries[piece], items)), torch.inf)
        nearest = distances.topk(min(_KEPT, len(items)), largest=False)
        rivals.append(items[nearest.indices.numpy()])
        found += int((best < nearest.values[:, 0]).sum())
    return queries, np.concatenate(rivals), found / len(queries)


def is_findable(search: Direction, points: Points, seed: int) -> bool:
    """Whether the listed matches often come first, as the rows are or once they are whitened."""
    rng = np.random.default_rng(seed)
    taught = np.isin(
        search.pairs[:, 0], rng.choice(search.pairs[:, 0], min(1000, len(search.pairs) // 2))
    )
    search = replace(search, related=search.related[:1])
    if (
        taught.all()
        or not taught.any()
        or nearest_misses(search, points, rng, 500)[2] >= LEAST_FOUND
    ):
        return True
    one, two = rng.permutation(search.pairs[taught])[:1000].T
    _, spread, axes = torch.linalg.svd(points(one) - points(two), full_matrices=False)
    lost = 1 - (1 + (3 * spread / spread.median().clamp_min(1e-4 * spread[0] + 1e-30)) ** 2).rsqrt()

    def whitened(rows: Array) -> Tensor:
        plain = points(rows)
        return plain - (plain @ axes.T * lost) @ axes

    others = replace(search, pairs=search.pairs[~taught], grades=search.grades[~taught])
    return nearest_misses(others, whitened, rng, 500)[2] >= LEAST_FOUND


def batches(search: Direction, size: int, seed: int, points: Points) -> Callable[[int], Batch]:
    """Each batch has ``size`` queries. A match is drawn in proportion to its grade.

    The negatives are other queries' matches, if there are enough. An item that only ever served as
    a negative would be pushed away from all queries, and it may be what a later one looks for.
    """
    if len(matched := np.unique(search.pairs[:, 1])) >= _LEAST_MATCHED:
        search = replace(search, items=matched)
    mined, rivals, found = nearest_misses(search, points, np.random.default_rng(seed))
    queries, starts = np.unique(search.pairs[:, 0], return_index=True)
    ends, weights = np.r_[starts[1:], len(search.pairs)], np.r_[0, search.grades.cumsum()]

    def batch(number: int) -> Batch:
        rng = np.random.default_rng([seed, number])
        chosen = rng.choice(len(queries), min(size, len(queries)), replace=False)
        drawn = weights.searchsorted(rng.uniform(weights[starts[chosen]], weights[ends[chosen]]))
        asking, matches = search.pairs[(drawn - 1).clip(starts[chosen], ends[chosen] - 1)].T
        hard = rivals[mined.searchsorted(asking[np.isin(asking, mined)])]
        hard = rng.permuted(hard, axis=1)[:, : int(found >= LEAST_FOUND)].ravel()
        others = rng.choice(search.items, max(0, size - len(hard)))
        items, places = np.unique(np.r_[matches, hard, others], return_inverse=True)
        negatives = ~search.spared(asking, items)
        if found < LEAST_FOUND:
            negatives &= rng.random(negatives.shape) * len(items) < _RANDOM
        columns = torch.from_numpy(places[: len(asking)])
        return SearchBatch(np.r_[asking, items], columns, torch.from_numpy(negatives))

    return batch
