"""Which rows match, and how they split into folds. Start with `interface`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, class_codes
from mxl_torch._inputs.labels import as_groups, as_labels, group_codes, warn_of_doubtful
from mxl_torch.metric.supervision.classes import Classes
from mxl_torch.metric.supervision.interface import Supervision
from mxl_torch.metric.supervision.pairs import Constraints
from mxl_torch.metric.supervision.tags import Tags
from mxl_torch.retrieval.scoring.relevance import Lists


def _of_labels(count: int, groups: Array | None, labels: Any, unlabelled: Any = None) -> Classes:
    given = as_labels(labels, count, unlabelled=unlabelled)
    given.check()
    warn_of_doubtful(given.names, unlabelled)
    if not given.tagged:
        rows, codes = given.rows, class_codes(given.names)
        made = Classes(rows, codes, None if groups is None else groups[rows])
        examples = np.empty(codes.max() + 1, np.int64)
        examples[codes] = np.arange(len(codes))
        made.names = given.names[examples]
    else:
        rows, places = np.unique(given.rows, return_inverse=True)
        tags = Lists(len(rows), places, class_codes(given.names))
        made = Tags(rows, tags, None if groups is None else groups[rows])
    if not made.usable:
        raise ValueError("groups: every match is in its query's own group, so none counts")
    return made


# Each set of `fit`'s arguments that says which rows of one array match, and what makes its
# supervision, given the number of rows and their groups. A gallery's is `Matches.of_search`.
SUPERVISIONS: dict[tuple[str, ...], Callable[..., Supervision]] = {
    ("labels",): _of_labels,
    ("labels", "unlabelled"): _of_labels,
    ("similar",): Constraints.of_pairs,
    ("similar", "dissimilar"): Constraints.of_pairs,
    ("triplets",): Constraints.of_triplets,
}


def as_supervision(count: int, groups: Any = None, **arguments: Any) -> Supervision:
    """The one kind of supervision that the caller gave for ``count`` rows."""
    given = {name: value for name, value in arguments.items() if value is not None}
    codes = None if groups is None else group_codes(as_groups(groups, count))
    for names, make in SUPERVISIONS.items():
        if given.keys() == set(names):
            return make(count, codes, **given)
    ways = [*SUPERVISIONS, ("gallery", "relevant"), ("labels", "gallery", "gallery_labels")]
    raise ValueError(f"give one of: {'; '.join(' and '.join(names) for names in ways)}")
