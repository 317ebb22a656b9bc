"""The rows on which ``mxl fit --report`` scores a metric, which it has not been trained on."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch._runtime.processes import Team
from mxl_torch.cli.comparison import Comparison
from mxl_torch.cli.console import Console, naming
from mxl_torch.cli.gallery import SCORED, read_relevant, read_scored
from mxl_torch.cli.report import write_report
from mxl_torch.data import Dataset
from mxl_torch.data.dataset import LackingError
from mxl_torch.metric import Metric
from mxl_torch.metric.fitting.settings import Request
from mxl_torch.metric.fitting.withholding import withheld

_MOST_QUERIES = 10_000


@dataclass(frozen=True)
class Proof:
    """Queries, any gallery and relevant pairs, and a sentence on where they come from."""

    queries: Dataset
    items: Dataset | None
    pairs: Array | None
    remark: str

    @classmethod
    def on_test_split(
        cls,
        console: Console,
        data: Path,
        reading: dict[str, Any],
        train: Dataset,
        items: Dataset | None,
        relevant: Path | None,
    ) -> "Proof | None":
        """What ``mxl eval`` would score, if the training rows are just one split of the data."""
        if train.splits is None or (train.splits != "train").any():
            return None
        reading, pairs = reading | {"split": None}, None
        try:
            if items is not None and relevant:
                queries = console.read(data, reading, like=train, default_splits=SCORED)
                pairs = read_relevant(relevant, queries, items, reading)
            else:
                queries, items, _ = read_scored(console, data, reading, train)
        except LackingError:
            return None
        assert queries.splits is not None
        remark = f"Scored on the {queries.splits[0]} split, which the metric was not trained on."
        return cls(queries, items, pairs, remark)

    @classmethod
    def kept_back(
        cls,
        console: Console,
        rows: Dataset,
        items: Dataset | None,
        pairs: Array | None,
        request: Request,
        unlabelled: str | None,
    ) -> tuple["Proof", Dataset, Array | None]:
        """The proof on some of the rows, and the rows and pairs that are left to learn from."""
        given: dict[str, Any] = {"labels": rows.labels, "unlabelled": unlabelled}
        if items is not None:
            given = {"gallery": items.signatures, "relevant": pairs}
        team = Team.of(console.distributed)
        learn, score, kind = withheld(rows.signatures, request, team, rows.groups, **given)
        what = "rows of other classes" if kind == "classes" else "queries" if items else "rows"
        remark = (
            f"Scored on {score.sum():,} {what} that were kept back. The metric was learned from "
            f"{learn.sum():,} of the {len(rows):,}; a fit without a report uses them all."
        )
        proof = cls(rows.take(score), items, _of_queries(pairs, score), remark)
        return proof, rows.take(learn), _of_queries(pairs, learn)

    def write(
        self,
        path: Path,
        console: Console,
        data: Path,
        metric: Metric,
        unlabelled: str | None,
        backend: str,
    ) -> Comparison:
        """Score the metric, and write the page."""
        with naming(data):
            comparison = Comparison.of(
                self.queries,
                self.items,
                metric,
                (1, 5, 10),
                curve=True,
                relevant=self.pairs,
                unlabelled=unlabelled,
                sample=_MOST_QUERIES,
                backend=backend,
                team=Team.of(console.distributed),
            )
        if comparison.on_training_data:
            warnings.warn(
                f"many scored rows of {data} are training rows too, so the scores are too good",
                stacklevel=1,
            )
        if console.leads:
            write_report(path, comparison, str(data), self.remark)
        return comparison


def _of_queries(pairs: Array | None, kept: Array) -> Array | None:
    """The pairs of the queries that a mask keeps, with those numbered anew."""
    if pairs is None:
        return None
    pairs = pairs[kept[pairs[:, 0].astype(int)]]
    return np.c_[(kept.cumsum() - 1)[pairs[:, 0].astype(int)], pairs[:, 1:]]
