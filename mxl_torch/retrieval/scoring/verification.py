"""How many of the matching pairs a distance finds, at a given share of the others."""

from dataclasses import dataclass

import numpy as np
import torch

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch.retrieval.scoring.answer_key import AnswerKey

_QUERIES, _ITEMS = 2000, 4000


@dataclass(frozen=True)
class PairSample:
    """Some queries and items, and ``(queries, items)`` masks of their matches and non-matches."""

    queries: Array
    items: Array
    matching: Array
    others: Array

    @classmethod
    def of(cls, answer_key: AnswerKey, asking: Array, size: int, seed: int) -> "PairSample":
        """From these queries and ``size`` items. Half the items are matches, which may be rare."""
        rng = np.random.default_rng(seed)
        queries = np.sort(rng.permutation(asking)[: min(_QUERIES, max(200, 2**28 // size))])
        items = np.arange(size)
        if size > _ITEMS:
            blocks = (queries[piece] for piece in pieces(len(queries), size, 2**25))
            matched = np.any([answer_key.relevance.matches(rows).any(0) for rows in blocks], axis=0)
            some = rng.permutation(items[matched])[: _ITEMS // 2]
            items = np.union1d(some, rng.permutation(size)[: _ITEMS - len(some)])
        matches = answer_key.relevance.matches(queries, items)
        counted = np.ones_like(matches)
        answer_key.leave_out(counted, False, queries, np.broadcast_to(items, matches.shape))
        return cls(queries, items, matches & counted, ~matches & counted)

    def distances(self, queries: Array, items: Array) -> tuple[Array, Array]:
        """The sorted distances of the matches and of the others, given the sample's points."""
        centre = np.median(items[:256].astype(np.float64), axis=0)
        left, right = (torch.from_numpy(side - centre) for side in (queries, items))
        found = torch.cdist(left, right).numpy()
        return np.sort(found[self.matching]), np.sort(found[self.others])


def share_within(distances: Array, limit: float) -> float:
    """The share of sorted distances that are no more than a limit."""
    return float(distances.searchsorted(limit, "right") / max(1, len(distances)))


def found_at(matching: Array, others: Array, rate: float) -> float:
    """The share of the matches that are nearer than all but that share of the others."""
    limit = others[int(rate * len(others))] if len(others) else np.inf
    return float(matching.searchsorted(limit) / max(1, len(matching)))
