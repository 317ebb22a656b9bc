"""The ranking's score against the bytes that an item takes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch.comparison.scored import Scored
from mxl_torch.metric import Metric
from mxl_torch.metric.compact import DTYPES, Extent, compacted, item_bytes
from mxl_torch.retrieval.scoring.queries import score_queries
from mxl_torch.retrieval.search.expansion import unit_length

_RANKS = (128, 64, 32, 16)
# Each size is scored on about so many distances, but on no fewer queries than this.
_DISTANCES, _LEAST_QUERIES = 2**22, 400
_QUICK_ITEMS = 20_000


def are_quick(scored: Scored) -> bool:
    """Whether they are cheap enough to be shown unasked."""
    return len(scored.search.items) + len(scored.search.queries) <= 2 * _QUICK_ITEMS


def sizes(scored: Scored) -> list[dict[str, Any]]:
    """The headline score of each dtype, at the metric's rank and at some lower ones."""
    search, metric, found = scored.search, scored.metric, []
    if metric is None or not metric._projection.is_learned:
        return []
    count = max(_LEAST_QUERIES, _DISTANCES // len(search.items))
    asking = np.zeros(len(search.queries), bool)
    asking[np.random.default_rng(scored.seed).permutation(scored.rows)[:count]] = True
    sides = [search.queries] if search.gallery is None else [search.queries, search.gallery]
    points = np.concatenate([metric.transform(side.signatures) for side in sides])
    for lower, extent in _lower_ranks(points, metric):
        for dtype in DTYPES:
            try:
                small = compacted(lower, dtype, extent)
            except ValueError:  # the metric refuses this dtype, and so it is left out
                continue
            small = np.unpackbits(small, axis=1) if dtype == "bits" else small
            queries, items = small[: len(search.queries)], small[-len(search.items) :]
            scores = score_queries(
                queries, items, search.answer_key, only=asking, backend="torch", title="sizes"
            )
            size = {
                "rank": lower.shape[1],
                "dtype": dtype,
                "bytes": item_bytes(lower.shape[1], dtype),
            }
            score = float(scores.columns[scored.headline].mean())
            found.append(size | {scored.headline: score, "queries": len(scores.rows)})
    return found


def _lower_ranks(points: Array, metric: Metric) -> Iterator[tuple[Array, Extent]]:
    """The points, and then about what a fit with each lower rank would give.

    That keeps the first outputs. Up to half of a hybrid metric's are random sums of its evidence.
    """
    yield points, metric._known_extent()
    classes, rng = metric._projection.evidence_outputs, np.random.default_rng(0)
    if metric.info.get("settings", {}).get("rank"):
        classes = min(classes, max(1, metric.rank // 2))
    if metric.info.get("gain") is False:  # whose outputs are in no order
        return
    for rank in (rank for rank in _RANKS if rank < metric.rank):
        outputs, codes = min(classes, rank // 2), np.eye(classes)
        if outputs < classes:
            codes = unit_length(rng.standard_normal((classes, outputs)))
        first = points[:, : min(rank - outputs, metric.rank - classes)]
        first = np.pad(first, ((0, 0), (0, rank - outputs - first.shape[1])))
        lower = np.c_[first, points[:, metric.rank - classes :] @ codes]
        lower = lower if metric.form == "linear" else unit_length(lower)
        yield lower, Extent.of(lower)
