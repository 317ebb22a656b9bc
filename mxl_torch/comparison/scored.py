"""Each query's scores under each distance, and what follows from them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows
from mxl_torch._inputs.labels import group_codes
from mxl_torch._inputs.stack import Stack
from mxl_torch._runtime.progress import portion
from mxl_torch.comparison.distances import distances_of, placed
from mxl_torch.metric import Metric
from mxl_torch.metric.baseline import baseline
from mxl_torch.retrieval import overlap
from mxl_torch.retrieval.scoring.expanded import Folds, score_expanded
from mxl_torch.retrieval.scoring.intervals import Gain, mean_gain
from mxl_torch.retrieval.scoring.queries import QueryScores, score_queries
from mxl_torch.retrieval.scoring.search import Search
from mxl_torch.retrieval.scoring.verification import PairSample, found_at, share_within

CURVE = (1, 2, 3, 5, 10, 20, 50, 100)  # the depths of the report's plot
_RATES = (1e-2, 1e-3, 1e-4)


@dataclass(frozen=True)
class Scored:
    """A search, scored ``by_query`` under each distance. ``ks`` are the depths to show."""

    search: Search
    metric: Metric | None
    by_query: dict[str, QueryScores]
    ks: Sequence[int]
    seed: int
    fixed_baseline: str | None = None
    expand: int = 0

    @classmethod
    def of(
        cls, search: Search, metric: Metric | None, ks: Sequence[int], seed: int, **options: Any
    ) -> "Scored":
        """``options`` go to `score_queries`."""
        options |= {"ks": sorted({*ks, *CURVE}), "seed": seed}

        def score(name: str, queries: Rows, items: Rows) -> QueryScores:
            return score_queries(queries, items, search.answer_key, title=name, **options)

        return cls(search, metric, _by_distance(search, metric, score), ks, seed)

    def expanded(self, k: int, ks: Sequence[int], seed: int, **options: Any) -> "Scored":
        """The same search, where items and queries are drawn towards their ``k`` nearest items."""
        options |= {"ks": sorted({*ks, *CURVE}), "seed": seed}

        def score(name: str, queries: Rows, items: Rows) -> QueryScores:
            form = self.metric.form if self.metric and name == "learned" else name
            unit, key, asking = (
                form not in ("linear", "euclidean"),
                self.search.answer_key,
                queries[:],
            )
            searched = asking if items is queries else items[:]
            return score_expanded(
                asking, searched, key, k, unit, self._folds, title=name, **options
            )

        return replace(self, by_query=_by_distance(self.search, self.metric, score), expand=k)

    @cached_property
    def _folds(self) -> Folds:
        queries, gallery = self.search.queries, self.search.gallery
        if gallery is None:
            groups = None if queries.groups is None else group_codes(queries.groups)
            assert queries.labels is not None
            return Folds.within(group_codes(queries.labels), groups, self.seed)
        groups = None
        if queries.groups is not None and gallery.groups is not None:
            groups = group_codes(np.r_[queries.groups, gallery.groups])
        return Folds.across(len(queries), len(gallery), groups, self.seed)

    @property
    def rows(self) -> Array:
        """Those of the queries that were scored."""
        return self.by_query["euclidean"].rows

    @property
    def keys(self) -> list[str]:
        """The scores to show."""
        others = [key for key in self.by_query["euclidean"].columns if "recall@" not in key]
        return [*(f"recall@{k}" for k in self.ks), *others]

    def title(self, name: str) -> str:
        """What people read for a distance's name."""
        is_tuned = name == "learned" and "frozen" in self.by_query
        return "Tuned" if is_tuned else name.capitalize()

    @property
    def headline(self) -> str:
        return self.search.answer_key.headline

    @cached_property
    def means(self) -> dict[str, dict[str, float]]:
        """For each distance, what `evaluate` would give."""
        return {
            name: replace(scores, columns={key: scores.columns[key] for key in self.keys}).summary()
            for name, scores in self.by_query.items()
        }

    @cached_property
    def baseline(self) -> str:
        """The plain distance to beat, by the rule and for the target that `fit` was given."""
        if self.metric is None or self.fixed_baseline:
            return self.fixed_baseline or "euclidean"
        info = self.metric.info
        held = info.get("held_out") or {}
        forms = held.get("forms", [self.metric.form])
        if held.get("baseline") == "cosine":
            forms = [*forms, "cosine"]
        key = "recall@1" if info.get("settings", {}).get("target") == "nearest" else self.headline
        means = {name: scores.columns[key].mean() for name, scores in self.by_query.items()}
        return baseline(forms, means)

    @cached_property
    def shared(self) -> dict[str, Array]:
        """The scored queries' classes and groups, where they have any."""
        queries, shared = self.search.queries, {}
        if queries.labels is not None and self.headline == "map@r":
            shared["classes"] = group_codes(queries.labels[self.rows])
        if queries.groups is not None:
            shared["groups"] = group_codes(queries.groups[self.rows])
        return shared

    @cached_property
    def gains(self) -> dict[str, Gain]:
        """The learned distance's gain over the baseline, in each score."""
        if self.metric is None:
            return {}
        return {key: self.gain(key) for key in self.keys}

    @property
    def cosine_is_better(self) -> bool:
        """Whether it ranks better than the metric, though it is not the baseline."""
        cosine, learned = (self.means[name][self.headline] for name in ("cosine", "learned"))
        return self.baseline != "cosine" and cosine > learned + 5e-4

    def gain(self, key: str) -> Gain:
        before, after = (self.by_query[name].columns[key] for name in (self.baseline, "learned"))
        return mean_gain(after - before, self.shared.values())

    @cached_property
    def known_and_new(self) -> dict[str, "Scored"]:
        """The queries of the metric's training classes, and the others, if there are both."""
        classes = self.search.classes
        if classes is None or self.metric is None or self.metric._classes is None:
            return {}
        known = overlap.are_known(classes[self.rows], self.metric._classes)
        if known.all() or not known.any():
            return {}
        return {
            name: replace(
                self,
                by_query={key: of.take(kept) for key, of in self.by_query.items()},
                fixed_baseline=self.baseline,
            )
            for name, kept in (("known", known), ("new", ~known))
        }

    @cached_property
    def on_training_data(self) -> bool:
        """Whether the metric was trained on many of the queries."""
        # One file of queries often serves both training and testing, and the pairs tell which.
        asking, signatures = self.search.answer_key.answerable(), self.search.queries.signatures
        if self.metric is None:
            return False
        return self.metric.training_overlap(Stack([signatures], order=asking)) > 0.3

    def thresholds(self, rates: Sequence[float] | None) -> list[dict[str, float]]:
        """What each threshold finds and lets through, and what the baseline finds at that share.

        Without ``rates``, they are those of the usual ones that the metric has.
        """
        if not (self.metric and self.metric._thresholds):
            return []
        if rates is None:
            rates = [rate for rate in _RATES if rate in self.metric._thresholds.rates]
        if not rates:
            return []
        search, distances = self.search, distances_of(self.metric)
        sample = PairSample.of(search.answer_key, self.rows, len(search.items), self.seed)
        sides = search.queries.signatures[sample.queries], search.items.signatures[sample.items]
        learned, plain = (
            sample.distances(*map(distances[name], sides)) for name in ("learned", self.baseline)
        )
        tried = []
        for rate in rates:
            limit = self.metric.threshold(rate)
            found, achieved = (share_within(pairs, limit) for pairs in learned)
            facts = {"rate": rate, "threshold": limit, "achieved": achieved, "found": found}
            tried.append(facts | {"plain": found_at(*plain, achieved)})
        return tried


def _by_distance(
    search: Search, metric: Metric | None, score: Callable[[str, Rows, Rows], QueryScores]
) -> dict[str, QueryScores]:
    """``score`` is given each distance's name, and the queries and items as that places them."""
    by_query, distances = {}, distances_of(metric)
    for number, (name, place) in enumerate(distances.items()):
        with portion(1 / (len(distances) - number)):
            queries = items = placed(search.queries.signatures, place)
            if search.gallery is not None:
                items = placed(search.gallery.signatures, place)
            by_query[name] = score(name, queries, items)
    return by_query
