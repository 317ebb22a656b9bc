"""Minibatches for a search: queries, their matches, and the items most like their matches."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch._maps.geometry import Points
from mxl_torch.metric.contrasts import Contrasts
from mxl_torch.metric.supervision.interface import Batch, Supervision

# So many queries have their hard negatives sought, each among so many items.
_MINED, _CANDIDATES = 8192, 30_000
# Each keeps so many, and brings a random one of them to a batch.
_KEPT = 10
_LEAST_MATCHED = 3 * _KEPT  # with fewer matched items, the unmatched ones are negatives too
# If fewer queries than this find a match first, the matches are a few of many that would do. The
# nearest items are then no true negatives, so each query meets this many random ones instead.
_LEAST_FOUND, _RANDOM = 0.1, 16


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


def _nearest_misses(
    search: Supervision, items: Array, points: Points, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """Some of the queries, each one's nearest misses, and the share that find a hit first."""
    queries = np.sort(rng.permutation(search.queries)[:_MINED])
    items = np.sort(rng.permutation(items)[:_CANDIDATES])
    gallery = points(items)
    norms, rivals, found, able = gallery.square().sum(1), [], 0, 0
    for piece in pieces(len(queries), len(items)):
        distances = torch.addmm(norms, points(queries[piece]), gallery.T, alpha=-2)
        grades, misses = map(torch.from_numpy, search.marked(queries[piece], items))
        best = distances.masked_fill(grades == 0, torch.inf).amin(1)
        distances.masked_fill_(~misses, torch.inf)
        nearest = distances.topk(min(_KEPT, len(items)), largest=False)
        rivals.append(items[nearest.indices.numpy()])
        found += int((best < nearest.values[:, 0]).sum())
        able += int(best.isfinite().sum())
    return queries, np.concatenate(rivals), found / max(1, able)


def batches(
    search: Supervision, pairs: Array, grades: Array, size: int, seed: int, points: Points
) -> Callable[[int], Batch]:
    """Each batch has ``size`` queries. A match is drawn in proportion to its grade.

    The negatives are other queries' matches, if there are enough. An item that only ever served as
    a negative would be pushed away from all queries, and it may be what a later one looks for.
    """
    if len(pool := np.unique(pairs[:, 1])) < _LEAST_MATCHED:
        pool = search.items
    mined, rivals, found = _nearest_misses(search, pool, points, np.random.default_rng(seed))
    queries, starts = np.unique(pairs[:, 0], return_index=True)
    ends, weights = np.r_[starts[1:], len(pairs)], np.r_[0, grades.cumsum()]

    def batch(number: int) -> Batch:
        rng = np.random.default_rng([seed, number])
        chosen = rng.choice(len(queries), min(size, len(queries)), replace=False)
        drawn = weights.searchsorted(rng.uniform(weights[starts[chosen]], weights[ends[chosen]]))
        asking, matches = pairs[(drawn - 1).clip(starts[chosen], ends[chosen] - 1)].T
        hard = rivals[mined.searchsorted(asking[np.isin(asking, mined)])]
        hard = rng.permuted(hard, axis=1)[:, : int(found >= _LEAST_FOUND)].ravel()
        others = rng.choice(pool, max(0, size - len(hard)))
        items, places = np.unique(np.r_[matches, hard, others], return_inverse=True)
        negatives = search.marked(asking, items)[1]
        if found < _LEAST_FOUND:
            negatives &= rng.random(negatives.shape) * len(items) < _RANDOM
        columns = torch.from_numpy(places[: len(asking)])
        return SearchBatch(np.r_[asking, items], columns, torch.from_numpy(negatives))

    return batch
