"""How often a query's nearest labelled item has its label, and which classes get mixed up."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch.comparison.scored import Scored
from mxl_torch.retrieval.changing import indexed
from mxl_torch.retrieval.naming.namer import Namer
from mxl_torch.retrieval.projection import searchable
from mxl_torch.retrieval.scoring.ranking import Gallery
from mxl_torch.retrieval.scoring.search import Search

_CONFUSIONS = 10
_RATES, _MOST_ITEMS, _MOST_QUERIES = (0.2, 0.1, 0.05, 0.01), 100_000, 2000


@dataclass(frozen=True)
class Naming:
    """The ``accuracy`` under each distance, and what is most ``confused`` under ``distance``."""

    accuracy: dict[str, float]
    distance: str
    confused: list[dict[str, Any]]
    scored: Scored

    @classmethod
    def of(cls, scored: Scored, options: dict[str, Any]) -> "Naming | None":
        """For a search of a gallery by classes. ``options`` are those that it was scored with."""
        search = scored.search
        if search.gallery is None or search.classes is None or search.gallery.labels is None:
            return None
        if not (labelled := search.gallery.labels != "").all():
            distances = {}
            for name, one in scored.distances.items():
                among = Search.between(one.search.queries, one.search.items.take(labelled))
                assert among is not None
                distances[name] = replace(one, search=among)
            scored = Scored.of(distances, **options)
        accuracy = {
            name: float(scores.columns["recall@1"].mean())
            for name, scores in scored.by_query.items()
        }
        name = max(scored.gains or accuracy, key=accuracy.__getitem__)
        return cls(accuracy, name, _confusions(scored, name), scored)

    @cached_property
    def rates(self) -> list[dict[str, Any]]:
        """The share of the queries that `Index.identify` names ``rightly`` at each ``rate``.

        The rate of its default is None. Rates that it would refuse are left out.
        """
        search, metric, key = self.scored.search, self.scored.metric, self.scored.search.answer_key
        if self.scored.named or len(search.items) > _MOST_ITEMS or key.hidden or key.ignored:
            return []
        assert search.queries.labels is not None
        rows = self.scored.rows[:: 1 + len(self.scored.rows) // _MOST_QUERIES]
        queries, truth = search.queries.signatures[rows], search.queries.labels[rows]
        items = replace(search.items, source=metric.source) if metric else search.items
        namer = Namer(contents := indexed(items, metric, "Flat", 0))
        answers = namer.answers(searchable(queries, contents.projection), 1, None, "")
        rightly = {None: answers.labels == truth} if answers.calibrated else {}
        # A rate changes no candidate, but only how near a query must be to get its first one.
        is_right, nearest = answers.candidates[:, 0] == truth, answers.nearest.distances[:, 0]
        limits = {
            rate: namer.limit_for(rate) for rate in _RATES if rate >= (namer.lowest_rate() or 1)
        }
        found = rightly | {rate: is_right & (nearest <= limit) for rate, limit in limits.items()}
        return [{"rate": rate, "rightly": float(named.mean())} for rate, named in found.items()]


def _confusions(scored: Scored, name: str) -> list[dict[str, Any]]:
    search, scores = scored.search, scored.by_query[name]
    ours, theirs = search.queries.labels, search.items.labels
    assert ours is not None
    assert theirs is not None
    missed = scores.rows[scores.columns["recall@1"] < 1]
    given = theirs[_first_items(scored, name, missed)]
    pairs = Counter(zip(ours[missed].tolist(), given.tolist(), strict=True))
    sizes = Counter(ours[scores.rows].tolist())
    return [
        {"label": label, "taken_for": other, "count": count, "queries": sizes[label]}
        for (label, other), count in sorted(pairs.items(), key=lambda item: (-item[1], item[0]))
        if label != other
    ][:_CONFUSIONS]


def _first_items(scored: Scored, name: str, asking: Array) -> Array:
    distance, rows = scored.distances[name], np.empty_like(asking)
    search, place = distance.search, distance.place
    gallery = Gallery(distance.points(search.items), search.answer_key, len(asking))
    for piece in pieces(len(asking), gallery.size, 2**26):
        distances = gallery.distances(place(search.queries.signatures[asking[piece]]))
        search.answer_key.leave_out(distances, np.inf, asking[piece], None)
        rows[piece] = distances.argmin(1)
    return rows
