"""Which rows match, and how they split into folds. Each kind of supervision is one file."""

from collections.abc import Callable
from typing import Any

from mxl_torch.metric.supervision.classes import Classes
from mxl_torch.metric.supervision.interface import Supervision
from mxl_torch.metric.supervision.pairs import Constraints

# Each set of `fit`'s arguments that is a supervision, and what makes one of them and a row count.
KINDS: dict[tuple[str, ...], Callable[..., Supervision]] = {
    ("labels",): Classes.of_labels,
    ("similar",): Constraints.of_pairs,
    ("similar", "dissimilar"): Constraints.of_pairs,
    ("triplets",): Constraints.of_triplets,
}


def as_supervision(count: int, **arguments: Any) -> Supervision:
    """The one kind of supervision that the caller gave for ``count`` rows."""
    given = {name: value for name, value in arguments.items() if value is not None}
    for names, make in KINDS.items():
        if given.keys() == set(names):
            return make(count, **given)
    raise ValueError(f"give one of: {'; '.join(' and '.join(names) for names in KINDS)}")
