"""From the data that a caller gives to `fit` to the rows and the supervision to learn from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows
from mxl_torch.data.alignment import as_dataset
from mxl_torch.data.dataset import Dataset, labelled
from mxl_torch.metric.fitting.part import Sides
from mxl_torch.metric.supervision import as_supervision
from mxl_torch.metric.supervision.classes import Classes
from mxl_torch.metric.supervision.gallery.matches import Matches
from mxl_torch.metric.supervision.interface import Supervision
from mxl_torch.retrieval.scoring.search import Search, with_groups

_OF_GALLERY = ("gallery", "gallery_labels", "gallery_groups", "relevant")
_OF_ROWS = ("similar", "dissimilar", "triplets")


@dataclass(frozen=True)
class Given:
    """The caller's ``rows``, their ``signatures`` followed by any gallery's, and what matches.

    If classes are what makes the matches, ``classes`` has the distinct labels, and ``labels`` gives
    those of any labelled rows that search.
    """

    rows: Dataset
    signatures: Rows
    supervision: Supervision
    classes: Array | None
    labels: Callable[[Array], Array] | None

    @classmethod
    def of(cls, signatures: Any, groups: Any = None, **arguments: Any) -> "Given":
        """For `fit`'s arguments. A dataset's labels serve where nothing else does."""
        arguments = {name: value for name, value in arguments.items() if value is not None}
        rows = with_groups(as_dataset(signatures), groups)
        if arguments.keys() & {*_OF_GALLERY} and not arguments.keys() & {*_OF_ROWS}:
            search = Search.of(rows, **arguments)
            sides = Sides([search.queries.signatures, search.items.signatures])
            names, labels = search.classes, None
            if names is not None:
                names, labels = np.unique(names[search.answer_key.answerable()]), names.take
            return cls(search.queries, sides, Matches.of_search(search), names, labels)
        if isinstance(signatures, Dataset) and not arguments.keys() - {"unlabelled"}:
            rows = labelled(rows)
            arguments["labels"] = rows.labels
        supervision = as_supervision(len(rows), rows.groups, **arguments)
        if isinstance(supervision, Classes) and supervision.names is not None:
            return cls(rows, rows.signatures, supervision, supervision.names, supervision.labels)
        return cls(rows, rows.signatures, supervision, None, None)
