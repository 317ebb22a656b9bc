"""A search to score or to learn from: what `evaluate`, `compare` and `fit` make of their input."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch._inputs.labels import Labels, as_groups, as_labels, group_codes, warn_of_lookalikes
from mxl_torch.data.alignment import as_dataset
from mxl_torch.data.dataset import Dataset, labelled
from mxl_torch.retrieval.scoring.answer_key import AnswerKey, as_relevant, relevance_of
from mxl_torch.retrieval.scoring.cautions import namesakes
from mxl_torch.retrieval.scoring.relevance import Listed, Relevance, SameClass


@dataclass(frozen=True)
class Search:
    """Queries, any gallery, and what they should find. The datasets' labels and groups are text.

    Without a gallery, each query searches the others.
    """

    queries: Dataset
    gallery: Dataset | None
    answer_key: AnswerKey

    @property
    def items(self) -> Dataset:
        """What is searched."""
        return self.queries if self.gallery is None else self.gallery

    @property
    def classes(self) -> Array | None:
        """Each query's class, if that is what decides its matches."""
        return self.queries.labels if isinstance(self.answer_key.relevance, SameClass) else None

    @classmethod
    def of(
        cls,
        signatures: Any,
        labels: Any = None,
        *,
        gallery: Any = None,
        gallery_labels: Any = None,
        relevant: Any = None,
        groups: Any = None,
        gallery_groups: Any = None,
        unlabelled: Any = None,
        like: dict[str, Any] | None = None,
    ) -> "Search":
        """For `evaluate`'s arguments. ``like`` is the source of a metric that the rows meet."""
        queries = with_groups(as_dataset(signatures, like), groups)
        if gallery is None:
            if relevant is not None:
                raise ValueError("relevant needs a gallery, and takes the place of the labels")
            if gallery_labels is not None:
                raise ValueError("gallery and gallery_labels must be given together")
            if gallery_groups is not None:
                raise ValueError("gallery_groups needs a gallery")
            return cls._within(*_with_labels(queries, labels, "labels", unlabelled))

        items = as_dataset(gallery, like or queries.source, "gallery")
        items = with_groups(items, gallery_groups, "gallery_groups")
        if (widths := [side.signatures.shape[1] for side in (queries, items)])[0] != widths[1]:
            raise ValueError(f"the queries have {widths[0]} dimensions, the gallery {widths[1]}")
        if (queries.groups is None) != (items.groups is None):
            if groups is not None or gallery_groups is not None:
                raise ValueError("with a gallery, groups and gallery_groups must be given together")
            items = replace(items, groups=None)  # so no match is in its query's group
        if relevant is None:
            asking = _with_labels(queries, labels, "labels", unlabelled)
            found = _with_labels(items, gallery_labels, "gallery_labels", unlabelled)
            return cls._by_labels(*asking, *found)
        if labels is not None or gallery_labels is not None:
            raise ValueError("relevant needs a gallery, and takes the place of the labels")
        if unlabelled is not None:
            raise ValueError("unlabelled is for labels, which relevant takes the place of")
        return cls._by_list(queries, items, relevant)

    @classmethod
    def between(cls, queries: Dataset, items: Dataset) -> "Search | None":
        """For two datasets that are checked already, if any query has a match by its label."""
        labels = (as_labels(side.labels, len(side), unlabelled="") for side in (queries, items))
        answer_key = _across(relevance_of(*labels), queries, items)
        return cls(queries, items, answer_key) if answer_key.answerable().size else None

    @classmethod
    def _within(cls, rows: Dataset, labels: Labels) -> "Search":
        """The rows search each other, unless ``is_query`` and ``is_gallery`` say otherwise."""
        if (roles := rows.roles) is None or set(roles.tolist()) in ({""}, {"both"}):
            labels.check()
            warn_of_lookalikes(labels.names)
            groups = None if rows.groups is None else group_codes(rows.groups)
            answer_key = AnswerKey.among_themselves(relevance_of(labels), groups)
            return cls(rows, None, _answerable(answer_key))
        if (roles == "both").any():
            # A match in the query's own group does not count, so a row cannot find itself.
            alone = np.array([f"\n{row}" for row in range(len(rows))])
            named = alone if rows.groups is None else rows.groups
            rows = replace(rows, groups=np.where(named == "", alone, named))
        asking, found = (np.isin(roles, [role, "both"]) for role in ("query", "gallery"))
        if not (asking.any() and found.any()):
            raise ValueError(f"no row has {'is_gallery' if asking.any() else 'is_query'} set")
        queries, items = rows.take(asking), rows.take(found)
        return cls._by_labels(queries, labels.of_rows(asking), items, labels.of_rows(found))

    @classmethod
    def _by_labels(cls, queries: Dataset, ours: Labels, items: Dataset, theirs: Labels) -> "Search":
        warn_of_lookalikes(np.r_[ours.names, theirs.names])
        if not (relevance := relevance_of(ours, theirs)).links().any():
            examples = (
                repr(str(side.names[0])) if side.rows.size else "none" for side in (ours, theirs)
            )
            raise ValueError(
                "no query's label occurs in the gallery: the queries have labels such as {}, "
                "and the gallery such as {}".format(*examples)
            )
        return cls(queries, items, _answerable(_across(relevance, queries, items)))

    @classmethod
    def _by_list(cls, queries: Dataset, items: Dataset, relevant: Any) -> "Search":
        """A query that is in the gallery too does not search itself, unless that is its match."""
        sizes = len(queries), len(items)
        pairs, grades = as_relevant(relevant, *sizes)
        answer_key = _answerable(_across(Listed(*sizes, pairs, grades), queries, items))
        if len(selves := namesakes(queries, items, answer_key, matching=False)):
            answer_key = replace(answer_key, hidden=Listed(*sizes, selves))
        return cls(queries, items, answer_key)


def with_groups(rows: Dataset, groups: Any, name: str = "groups") -> Dataset:
    """The rows with their groups as text. Those that the caller gives come before their own."""
    groups = rows.groups if groups is None else groups
    return rows if groups is None else replace(rows, groups=as_groups(groups, len(rows), name))


def _with_labels(rows: Dataset, given: Any, name: str, unlabelled: Any) -> tuple[Dataset, Labels]:
    if given is None and rows.labels is None and not rows._path:
        if name == "labels":
            raise ValueError("give labels, or a gallery and the relevant pairs")
        raise ValueError("gallery and gallery_labels must be given together, or else relevant")
    if given is None:
        rows = labelled(rows)
    labels = as_labels(rows.labels if given is None else given, len(rows), name, unlabelled)
    return replace(rows, labels=labels.text()), labels


def _across(relevance: Relevance, queries: Dataset, items: Dataset) -> AnswerKey:
    if queries.groups is None or items.groups is None:
        return AnswerKey(relevance)
    groups: list[Array] = np.split(group_codes(np.r_[queries.groups, items.groups]), [len(queries)])
    return AnswerKey(relevance, relevance.within(*groups))


def _answerable(answer_key: AnswerKey) -> AnswerKey:
    if not answer_key.answerable().size:
        raise ValueError("groups: every match is in its query's own group, so none counts")
    return answer_key
