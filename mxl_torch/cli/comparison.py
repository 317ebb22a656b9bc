"""The same queries scored under Euclidean, cosine and learned distance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows, pieces
from mxl_torch._inputs.stack import Stack
from mxl_torch._runtime.progress import portion
from mxl_torch.data import Dataset
from mxl_torch.metric import Metric
from mxl_torch.metric.summary import score_name
from mxl_torch.retrieval.projection import checked_rows
from mxl_torch.retrieval.scoring.answer_key import AnswerKey, as_answer_key
from mxl_torch.retrieval.scoring.cautions import warn_of_suspects
from mxl_torch.retrieval.scoring.queries import QueryScores, score_queries
from mxl_torch.retrieval.scoring.ranking import HELD
from mxl_torch.retrieval.scoring.verification import PairSample, found_at, share_within

_RATES = (1e-2, 1e-3, 1e-4)
CURVE = (1, 2, 3, 5, 10, 20, 50, 100)


def unit_rows(signatures: Rows) -> Array:
    """Rows whose Euclidean order is the cosine's. A zero row is at a right angle to all others."""
    result = np.empty((len(signatures), signatures.shape[1] + 1))
    for piece in pieces(len(signatures), signatures.shape[1], 2**17):
        rows, own = result[piece], signatures[piece].astype(float)
        largest = np.abs(own).max(1, keepdims=True)
        np.divide(own, np.where(largest, largest, 1), out=rows[:, :-1])
        rows[:, -1:] = largest == 0
        rows /= np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]
    return result


def _placed(rows: Rows, place: Callable[[Array], Array]) -> Rows:
    """The rows in a space. Many are put there only as they are taken."""
    return Stack([rows], place) if rows.shape[0] * rows.shape[1] > HELD else place(rows[:])


@dataclass(frozen=True)
class Comparison:
    """Each distance's scores for each query, and what they were measured on."""

    queries: Dataset
    gallery: Dataset | None
    metric: Metric | None
    ks: list[int]
    scores: dict[str, QueryScores]
    backend: str
    on_training_data: bool
    answer_key: AnswerKey
    rates: list[dict[str, float]] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        queries: Dataset,
        gallery: Dataset | None,
        metric: Metric | None,
        ks: Sequence[int],
        *,
        curve: bool,
        rates: Sequence[float] | None = None,
        relevant: Array | None = None,
        unlabelled: str | None = None,
        backend: str = "faiss",
        **options: Any,
    ) -> "Comparison":
        """Score the queries, with ``curve`` at the depths of a Recall@k plot too.

        The metric's thresholds are tried at ``rates``; by default, at the usual ones that it has.
        """
        spaces: dict[str, Any] = {"euclidean": np.asarray, "cosine": unit_rows}
        if metric:
            checked_rows(queries.signatures[:1], metric.dim, "metric")
            spaces["learned"] = metric.transform
        if gallery is not None:
            checked_rows(queries.signatures[:1], gallery.signatures.shape[1], "gallery")
        given: dict[str, Any] = {"relevant": relevant, "unlabelled": unlabelled}
        for prefix, side in (("", queries), ("gallery_", gallery)):
            if side is not None:
                given[f"{prefix}labels"] = side.labels if relevant is None else None
                given[f"{prefix}groups"] = side.groups
        if relevant is not None and gallery is not None and gallery.groups is None:
            given["groups"] = None  # the queries' groups were for fit
        items = None if gallery is None else gallery.signatures
        answer_key = as_answer_key(len(queries), None if items is None else len(items), **given)
        warn_of_suspects(queries.signatures, items, answer_key)
        depths = sorted({*ks, *CURVE * curve})
        scores = {}
        for number, (name, place) in enumerate(spaces.items()):
            with portion(1 / (len(spaces) - number)):
                scores[name] = score_queries(
                    _placed(queries.signatures, place),
                    None if items is None else _placed(items, place),
                    answer_key,
                    ks=depths,
                    backend=backend,
                    title=name,
                    **options,
                )
        # One file of queries often serves both training and testing, and the pairs tell which.
        asked = (
            queries.signatures if relevant is None else queries.signatures[answer_key.answerable()]
        )
        seen = metric is not None and metric.training_overlap(asked) > 0.3
        made = cls(queries, gallery, metric, sorted(set(ks)), scores, backend, seen, answer_key)
        return replace(made, rates=made._tried(rates, spaces, options.get("seed", 0)))

    def _tried(
        self, rates: Sequence[float] | None, spaces: dict[str, Any], seed: int
    ) -> list[dict[str, float]]:
        """What each threshold finds and lets through, and what the baseline finds at that share."""
        if not (self.metric and self.metric._thresholds):
            return []
        if rates is None:
            rates = [rate for rate in _RATES if rate in self.metric._thresholds.rates]
        if not rates:
            return []
        items = self.queries if self.gallery is None else self.gallery
        sample = PairSample.of(self.answer_key, self.scores["learned"].rows, len(items), seed)
        sides = self.queries.signatures[sample.queries], items.signatures[sample.items]
        learned, plain = (
            sample.distances(*map(spaces[name], sides)) for name in ("learned", self.baseline)
        )
        tried = []
        for rate in rates:
            limit = self.metric.threshold(rate)
            found, achieved = (share_within(own, limit) for own in learned)
            own = {"rate": rate, "threshold": limit, "achieved": achieved, "found": found}
            tried.append(own | {"plain": found_at(*plain, achieved)})
        return tried

    @property
    def keys(self) -> list[str]:
        """The scores that the user asked for."""
        others = (key for key in self.scores["euclidean"].columns if not key.startswith("recall@"))
        return [*(f"recall@{k}" for k in self.ks), *others]

    @property
    def headline(self) -> str:
        """The score that stands for a whole ranking."""
        return "ndcg@10" if "ndcg@10" in self.keys else "map@r"

    @property
    def baseline(self) -> str:
        """The plain distance that the gain is over: for a nonlinear metric, the better of both."""
        if self.metric is None or self.metric.form == "linear":
            return "euclidean"
        plain = ("euclidean", "cosine")
        return max(plain, key=lambda name: self.scores[name].columns[self.headline].mean())

    def as_json(self) -> dict[str, Any]:
        """A summary for each distance, as `evaluate` gives it."""
        return {
            name: replace(scores, columns={key: scores.columns[key] for key in self.keys}).summary()
            for name, scores in self.scores.items()
        }

    def as_text(self) -> str:
        """A table in per cent."""
        summaries = self.as_json()

        def cell(summary: dict[str, float], key: str) -> str:
            margin = summary.get(f"{key}_margin")
            return f"{100 * summary[key]:.1f}" + (
                "" if margin is None else f" +-{100 * margin:.1f}"
            )

        rows = [["%", *map(score_name, self.keys)]]
        rows += [
            [name.capitalize(), *(cell(s, key) for key in self.keys)]
            for name, s in summaries.items()
        ]
        if "learned" in summaries:
            gains = (summaries["learned"][key] - summaries[self.baseline][key] for key in self.keys)
            rows.append(["Gain", *(f"{100 * gain:+.1f}" for gain in gains)])
        lines = [f"{row[0]:<10}" + "".join(f"{cell:>13}" for cell in row[1:]) for row in rows]
        if self.baseline == "cosine":
            lines.append("The gain is over cosine distance.")
        lines.append(self.setting())
        if self.rates:
            plain = f"{self.baseline.capitalize()} finds"
            rows = [["Rate", "Threshold", "Rate here", "Matches found", plain]]
            for own in self.rates:
                shares = (f"{100 * own[key]:.1f}%" for key in ("found", "plain"))
                rows.append(
                    [
                        f"{own['rate']:g}",
                        f"{own['threshold']:.5g}",
                        f"{own['achieved']:.2g}",
                        *shares,
                    ]
                )
            lines += [
                "",
                *(f"{row[0]:<8}" + "".join(f"{cell:>17}" for cell in row[1:]) for row in rows),
            ]
            lines.append("A rate is the share of the non-matching pairs within the threshold.")
        return "\n".join(lines)

    def setting(self) -> str:
        """What searched what."""
        scores = self.scores["euclidean"]
        count = f"{len(scores.rows):,} {'random ' * scores.sampled}queries"
        among = (
            f"the other {len(self.queries) - 1:,}"
            if self.gallery is None
            else f"a gallery of {len(self.gallery):,}"
        )
        skipped = f" {scores.skipped:,} more have no match and are left out." * bool(scores.skipped)
        return f"{count}, each against {among} items.{skipped}"
