"""From the data that a caller gives to `fit` to the rows and the supervision to learn from."""

import zlib
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows
from mxl_torch._inputs.labels import Labels, as_labels, blank_marks, group_codes, warn_of_lookalikes
from mxl_torch._inputs.stack import Stack
from mxl_torch._runtime.processes import Team
from mxl_torch.data.alignment import as_dataset
from mxl_torch.data.dataset import Dataset, labelled
from mxl_torch.data.images.datasets import as_tuned
from mxl_torch.metric.supervision.classes import Classes
from mxl_torch.metric.supervision.interface import Supervision
from mxl_torch.metric.supervision.marks import Marks
from mxl_torch.metric.supervision.pairs import Pairs
from mxl_torch.retrieval.scoring.search import Search, with_groups

_OF_GALLERY = {"gallery", "gallery_labels", "gallery_groups", "relevant"}
_OF_MARKS = {"similar", "dissimilar", "triplets"}


@dataclass(frozen=True)
class Given:
    """The caller's ``rows``, any ``gallery``, and what matches.

    ``classes`` has the distinct labels if those make the matches, and ``facts`` the counts that
    ``metric.info`` gives of all this.
    """

    rows: Dataset
    gallery: Dataset | None
    supervision: Supervision
    classes: Array | None
    facts: dict[str, int]

    @classmethod
    def of(cls, signatures: Any, groups: Any = None, **arguments: Any) -> "Given":
        """For `fit`'s arguments. A dataset's labels serve where no others are given."""
        arguments = {name: value for name, value in arguments.items() if value is not None}
        rows = with_groups(as_tuned(as_dataset(signatures), None, Team()), groups)
        marked = {name: arguments[name] for name in arguments.keys() & _OF_MARKS}
        if arguments.keys() & _OF_GALLERY:
            if marked:
                raise ValueError(f"{min(marked)} does not go with a gallery; list its matches")
            return cls._of_search(Search.of(rows, **arguments))

        labels, unlabelled = None, arguments.get("unlabelled")
        if (
            "labels" not in arguments
            and not marked
            and (rows.labels is not None or isinstance(signatures, Dataset))
        ):
            rows = labelled(rows)
            arguments["labels"] = rows.labels
        if "labels" in arguments:
            labels = as_labels(arguments["labels"], len(rows), unlabelled=unlabelled)
            labels.check()
        elif not marked:
            raise ValueError("give one of: labels; similar; triplets; gallery and relevant")
        elif not (labels := _own_labels(rows, unlabelled)) and unlabelled is not None:
            raise ValueError("unlabelled is for labels, and there are none")

        marks = Marks.of(len(rows), **marked) if marked else None
        codes = None if rows.groups is None else group_codes(rows.groups)
        if labels is None:
            assert marks is not None
            return cls(rows, None, Pairs.of_marks(len(rows), codes, marks), None, {})
        warn_of_lookalikes(labels.names)
        if not (supervision := Classes.of(labels, codes, marks)).usable:
            raise ValueError("groups: every match is in its query's own group, so none counts")
        names, used = np.unique(labels.names), len(supervision.rows)
        facts = {"tags" if labels.tagged else "classes": len(names)}
        facts |= {"rows": used, "unlabelled_rows": len(rows) - used}
        facts |= {"marks": len(marks.similar) + len(marks.dissimilar)} if marks else {}
        return cls(rows, None, supervision, None if labels.tagged else names, facts)

    @classmethod
    def _of_search(cls, search: Search) -> "Given":
        pairs, names = Pairs.of_search(search), search.classes
        matched = len(pairs.queries)
        facts = {"queries": matched, "unmatched_queries": len(search.queries) - matched}
        if names is not None:
            names = np.unique(names[pairs.queries])
            facts["classes"] = len(names)
        return cls(search.queries, search.items, pairs, names, facts)

    @property
    def signatures(self) -> Rows:
        """Those of the rows, and then those of any gallery."""
        if self.gallery is None:
            return self.rows.signatures
        return Stack([self.rows.signatures, self.gallery.signatures])

    def checksum(self) -> int:
        """A number that changes when the supervision does."""
        parts, total = list(vars(self.supervision).items()), 0
        declared = self.supervision.__dataclass_fields__  # type: ignore[attr-defined]
        for part in (value for name, value in parts if name in declared):
            for array in (part, *getattr(part, "__dict__", {}).values()):
                if isinstance(array, np.ndarray):
                    total = zlib.crc32(array.tobytes(), total)
        return total


def _own_labels(rows: Dataset, unlabelled: Any) -> Labels | None:
    """A dataset's labels, for marks to add to, unless they say nothing of what matches."""
    if rows.labels is None or np.all(np.asarray(rows.labels) == ""):
        return None
    labels = as_labels(rows.labels, len(rows), unlabelled="")
    kept = ~np.isin(labels.names, list(blank_marks(unlabelled, labels.names)))
    labels = Labels(labels.count, labels.rows[kept], labels.names[kept])
    with suppress(ValueError):
        labels.check()
        return labels
    return None
