"""Each query's scores under each distance, and what follows from them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows
from mxl_torch._inputs.labels import group_codes
from mxl_torch._inputs.stack import Stack
from mxl_torch._reports.terminal import visible
from mxl_torch._runtime.progress import portion
from mxl_torch.comparison.distances import Distance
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
    """One search, scored ``by_query`` under each distance. ``ks`` are the depths to show."""

    distances: dict[str, Distance]
    by_query: dict[str, QueryScores]
    ks: Sequence[int]
    seed: int
    fixed_baseline: str | None = None
    expand: int = 0

    @classmethod
    def of(
        cls, distances: dict[str, Distance], ks: Sequence[int], seed: int, **options: Any
    ) -> "Scored":
        """``options`` go to `score_queries`."""
        options |= {"ks": sorted({*ks, *CURVE}), "seed": seed}

        def score(distance: Distance, queries: Rows, items: Rows, title: str) -> QueryScores:
            return score_queries(queries, items, distance.search.answer_key, title=title, **options)

        return cls(distances, _by_distance(distances, score), ks, seed)

    def expanded(self, k: int, ks: Sequence[int], seed: int, **options: Any) -> "Scored":
        """The same search, where items and queries are drawn towards their ``k`` nearest items."""
        options |= {"ks": sorted({*ks, *CURVE}), "seed": seed}

        def score(distance: Distance, queries: Rows, items: Rows, title: str) -> QueryScores:
            unit, key = distance.form not in ("linear", "euclidean"), self.search.answer_key
            asking = queries[:]
            searched = asking if items is queries else items[:]
            return score_expanded(
                asking, searched, key, k, unit, self._folds, title=title, **options
            )

        return replace(self, by_query=_by_distance(self.distances, score), expand=k)

    @property
    def search(self) -> Search:
        """The first distance's. The others differ from it only in their signatures."""
        return next(iter(self.distances.values())).search

    @property
    def named(self) -> list[str]:
        """The names that the caller gave."""
        return [name for name, distance in self.distances.items() if distance.named]

    @property
    def metrics(self) -> dict[str, Metric]:
        return {name: one.metric for name, one in self.distances.items() if one.metric}

    @property
    def metric(self) -> Metric | None:
        """The one that was given without a name."""
        return None if self.named else self.metrics.get("learned")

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
    def first(self) -> QueryScores:
        """The first distance's scores. All have the same queries and columns."""
        return next(iter(self.by_query.values()))

    @property
    def rows(self) -> Array:
        """Those of the queries that were scored."""
        return self.first.rows

    @property
    def keys(self) -> list[str]:
        """The scores to show."""
        others = [key for key in self.first.columns if "recall@" not in key]
        return [*(f"recall@{k}" for k in self.ks), *others]

    def title(self, name: str) -> str:
        """What people read for a distance's name."""
        return self.distances[name].title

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
        """The first name; or the plain distance to beat, by the rule and the target of `fit`."""
        if self.named:
            return self.named[0]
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
    def gains(self) -> dict[str, dict[str, Gain]]:
        """In each score, the gain over the baseline of the metric, or of each later name."""
        names = self.named[1:] if self.named else self.metrics
        return {name: {key: self.gain(name, key) for key in self.keys} for name in names}

    @property
    def challenger(self) -> str | None:
        """Of the distances that have a gain, the one that ranks best."""
        return max(self.gains, key=lambda name: self.means[name][self.headline], default=None)

    @property
    def cosine_is_better(self) -> bool:
        """Whether it ranks better than the one metric, though it is not the baseline."""
        if self.metric is None or self.baseline == "cosine":
            return False
        return self.means["cosine"][self.headline] > self.means["learned"][self.headline] + 5e-4

    def gain(self, name: str, key: str) -> Gain:
        before, after = (self.by_query[one].columns[key] for one in (self.baseline, name))
        return mean_gain(after - before, self.shared.values())

    @cached_property
    def known_and_new(self) -> dict[str, "Scored"]:
        """The queries whose class all the metrics learned, and none did, if there are both."""
        classes, known = self.search.classes, []
        for metric in self.metrics.values():
            if classes is None or metric._classes is None:
                return {}
            known.append(overlap.are_known(classes[self.rows], metric._classes))
        kinds = {"known": np.all(known, 0), "new": ~np.any(known, 0)}
        if not (known and kinds["known"].any() and kinds["new"].any()):
            return {}
        return {
            name: replace(
                self,
                by_query={key: of.take(kept) for key, of in self.by_query.items()},
                fixed_baseline=self.baseline,
            )
            for name, kept in kinds.items()
        }

    @cached_property
    def on_training_data(self) -> list[str]:
        """The metrics that were trained on many of the queries."""
        # One file of queries often serves both training and testing, and the pairs tell which.
        asking, seen = self.search.answer_key.answerable(), []
        for name, metric in self.metrics.items():
            signatures = self.distances[name].search.queries.signatures
            if metric.training_overlap(Stack([signatures], order=asking)) > 0.3:
                seen.append(name)
        return seen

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
        search = self.search
        sample = PairSample.of(search.answer_key, self.rows, len(search.items), self.seed)
        sides = search.queries.signatures[sample.queries], search.items.signatures[sample.items]
        learned, plain = (
            sample.distances(*map(self.distances[name].place, sides))
            for name in ("learned", self.baseline)
        )
        tried = []
        for rate in rates:
            limit = self.metric.threshold(rate)
            found, achieved = (share_within(pairs, limit) for pairs in learned)
            facts = {"rate": rate, "threshold": limit, "achieved": achieved, "found": found}
            tried.append(facts | {"plain": found_at(*plain, achieved)})
        return tried


def _by_distance(
    distances: dict[str, Distance], score: Callable[[Distance, Rows, Rows, str], QueryScores]
) -> dict[str, QueryScores]:
    """``score`` is given each distance, its placed queries and items, and a title for the work."""
    by_query = {}
    for number, (name, distance) in enumerate(distances.items()):
        with portion(1 / (len(distances) - number)):
            queries = items = distance.points(distance.search.queries)
            if distance.search.gallery is not None:
                items = distance.points(distance.search.gallery)
            by_query[name] = score(distance, queries, items, visible(str(name)))
    return by_query
