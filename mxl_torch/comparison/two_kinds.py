"""Scoring labels that join two kinds of rows as `fit` does: each kind searches the other."""

import warnings
from dataclasses import replace

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows, class_codes
from mxl_torch._inputs.labels import group_codes
from mxl_torch._inputs.stack import Stack
from mxl_torch._maps.geometry import centred
from mxl_torch.data import Dataset
from mxl_torch.metric import Metric
from mxl_torch.metric.summary import joins_two_kinds
from mxl_torch.metric.supervision.two_kinds import kinds_in_classes
from mxl_torch.retrieval.scoring.answer_key import AnswerKey
from mxl_torch.retrieval.scoring.relevance import SameClass
from mxl_torch.retrieval.scoring.search import Search


def across_kinds(
    search: Search, metric: Metric | None, trained: Search | None, seed: int
) -> Search:
    """The same search, unless its labels join two kinds of rows.

    If all were searched together, merely closing the gap between the kinds would look like a gain.
    ``trained`` is the training rows' search of each other, whose classes can show the kinds too.
    """
    rows, labels = search.queries, search.classes
    if search.gallery is not None or labels is None or _says_who_searches(rows):
        return search
    second = _second_kind(rows.signatures, labels, 0, seed)
    if second is None and trained and trained.classes is not None:
        both = Stack([rows.signatures, trained.queries.signatures])
        second = _second_kind(both, trained.classes, len(rows), seed)
    if second is None:
        if metric and joins_two_kinds(metric.info):
            warnings.warn(
                "the metric was learned from two kinds of rows, which could not be told apart "
                "here; if these have both, give one kind as the gallery, or the gain is too high",
                stacklevel=3,
            )
        return search
    classes = 2 * group_codes(labels)
    relevance, ignored = SameClass(classes + second, classes + ~second), None
    if rows.groups is not None:
        ignored = relevance.within(groups := group_codes(rows.groups), groups)
    answer_key = AnswerKey(relevance, ignored, hidden=SameClass(second))
    return replace(search, answer_key=answer_key) if answer_key.answerable().size else search


def _says_who_searches(rows: Dataset) -> bool:
    return rows.roles is not None and bool((rows.roles == "both").all())


def _second_kind(signatures: Rows, labels: Array, start: int, seed: int) -> Array | None:
    """Which queries are of the second kind, by the classes of the rows from ``start`` on."""
    labelled = np.flatnonzero(labels != "")
    points = centred(signatures, start + labelled, balanced=False)
    kind = kinds_in_classes(points, start + labelled, class_codes(labels[labelled]), seed)
    return None if kind is None else kind(np.arange(start or len(signatures))) > 0
