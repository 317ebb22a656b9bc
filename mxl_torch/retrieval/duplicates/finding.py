"""`find_duplicates`, and the result that it returns."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mxl_torch._inputs.arrays import Array, check_distance
from mxl_torch._inputs.labels import as_labels, blank_marks
from mxl_torch._reports.tables import is_page, write_results
from mxl_torch._runtime.arguments import argument
from mxl_torch._runtime.storage import PathLike
from mxl_torch.data.alignment import as_dataset
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.images.tuning.tuned import frozen_part
from mxl_torch.retrieval import overlap
from mxl_torch.retrieval.duplicates.graph import Graph
from mxl_torch.retrieval.duplicates.grouping import FEW, groups, merged
from mxl_torch.retrieval.duplicates.listing import Listing
from mxl_torch.retrieval.duplicates.mislabels import contradicted
from mxl_torch.retrieval.duplicates.pictures import copied_pictures
from mxl_torch.retrieval.projection import checked_rows, plain_projection, searchable
from mxl_torch.retrieval.search.backends import chosen_backend


class Mislabelled(NamedTuple):
    row: int
    id: str
    label: str
    suggested: str
    votes: int
    voters: int


class Duplicates:
    """What `find_duplicates` returns. It prints as a list, and a notebook shows it as a page."""

    def __init__(self, listing: Listing) -> None:
        self._listing = listing

    @property
    def groups(self) -> list[list[int]]:
        """The row numbers in each group of near duplicates, largest group first."""
        return [rows.tolist() for rows in self._listing.groups]

    @property
    def mislabelled(self) -> list[Mislabelled]:
        """The items that are probably mislabelled, surest first.

        Each has its ``row``, ``id`` and ``label``, and the ``suggested`` label, which ``votes`` of
        its nearest ``voters`` have.
        """
        found = zip(self._listing.votes, self._listing.as_json["mislabelled"], strict=True)
        return [
            Mislabelled(vote.row, *(item[name] for name in Mislabelled._fields[1:]))
            for vote, item in found
        ]

    @property
    def ids(self) -> Array:
        """``(n,)`` names of all rows, so that ``ids[group]`` names a group's members."""
        return self._listing.dataset.names()

    @property
    def max_distance(self) -> float:
        """The longest step within a group, as it was given or found."""
        return self._listing.reach

    def save(self, path: PathLike) -> None:
        """Write a page with pictures, for a name that ends in ``.html``, or else the whole list.

        The list is ``.json``, ``.jsonl``, ``.parquet`` or ``.tsv`` by its name, and otherwise CSV.

        Raises:
            ValueError: The name is that of another format.
            OSError: The file cannot be written. One that is there stays whole.
        """
        if is_page(Path(path)):
            self._listing.page().save(path)
        else:
            write_results(Path(path), self._listing.as_json, *self._listing.table())

    def _repr_html_(self) -> str:
        return self._listing.page().fragment()

    def __repr__(self) -> str:
        return self._listing.text()


def find_duplicates(
    signatures: Any,
    labels: Any = None,
    metric: Any = None,
    *,
    max_distance: float | None = None,
    unlabelled: Any = None,
    backend: str | None = None,
) -> Duplicates:
    """List groups of near duplicates, and items that are probably mislabelled.

    Two items are joined if they are within some distance, and a group is all that such steps
    connect. Images that are copies of each other are joined too, whatever their signatures. A label
    is doubted if a regression on the item's nearest neighbours gives another.

    Args:
        signatures: ``(n, d)`` rows in any form that `fit` takes, or a `Dataset`.
        labels: ``(n,)`` classes; by default, the dataset's. A row may have none. Tags get no vote.
        metric: A `Metric` to measure by; without one, the distance is as in an `Index`. Labels
            are judged without it if it may have been trained on these rows.
        max_distance: The longest step within a group, which then decides alone. By default, it is
            found from the data.
        unlabelled: One or several labels that mean no label; by default -1.
        backend: ``"torch"`` compares all pairs without importing faiss. With faiss, a pair among
            over 20,000 different rows is now and then missed.

    Returns:
        Both lists, which can be saved as a page or a table. Nothing is changed or deleted.

    Raises:
        ValueError: The signatures are not finite, or do not fit the labels or the metric.

    Examples:
        >>> find_duplicates([[0, 0], [5, 5], [0, 0.1], [9, 0]], max_distance=1).groups
        [[0, 2]]
    """
    backend = chosen_backend(backend)
    limit = None if max_distance is None else check_distance(max_distance)
    if metric is None:
        dataset = as_dataset(signatures)
        projection = plain_projection(dataset.signatures, dataset.source)
    else:
        dataset = checked_rows(signatures, metric.dim, "metric", metric.source)
        projection = metric._projection
    dataset, classes = _with_classes(dataset, labels, unlabelled)
    points = searchable(dataset.signatures, projection)
    graph = Graph.of(points, backend)
    found, reach = groups(graph, limit, classes)
    if limit is None:
        found = merged([*found, *copied_pictures(dataset, backend)], len(dataset))
    if limit is None and len(graph.points) < FEW and dataset.files is None:
        warnings.warn(
            f"{len(graph.points)} different items are too few to tell how near a copy is, so only "
            f"very near ones are listed; give {argument('max_distance')} to decide that yourself",
            stacklevel=2,
        )
    if classes is None:
        return Duplicates(Listing(dataset, points, reach, found, [], labelled=False))
    if metric and projection.is_learned and _may_have_learned(metric, dataset, classes):
        frozen = frozen_part(dataset.signatures, metric.source)
        plain = searchable(frozen, plain_projection(frozen, dataset.source))
        graph = Graph.of(plain, backend)
    votes = contradicted(graph, classes, found)
    return Duplicates(Listing(dataset, points, reach, found, votes, labelled=True))


def _may_have_learned(metric: Any, rows: Dataset, classes: Array) -> bool:
    """Whether the metric may have been trained on these rows, and so believes their labels."""
    shared = overlap.may_share(frozen_part(rows.signatures, metric.source), metric._sketch)
    # An image that is encoded again can differ in its last digits, and is then not recognised.
    if shared is None or (not shared and rows.files is not None):
        return metric._classes is None or bool(overlap.are_known(classes, metric._classes).any())
    return shared


def _with_classes(rows: Dataset, given: Any, unlabelled: Any) -> tuple[Dataset, Array | None]:
    """The rows with their labels as text, and each one's class, unless they have none or tags."""
    values = rows.labels if given is None else given
    if values is None or (isinstance(values, np.ndarray) and np.all(values == "")):
        return rows, None
    labels = as_labels(values, len(rows), unlabelled="")
    text = labels.text()
    classes = np.where(np.isin(text, [*blank_marks(unlabelled, labels.names)]), "", text)
    return replace(rows, labels=text), None if labels.tagged or (classes == "").all() else classes
