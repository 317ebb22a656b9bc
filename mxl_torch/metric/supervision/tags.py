"""Supervision by tags: two rows match if they share one."""

import zlib
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch._inputs.sampling import evenly
from mxl_torch.metric.geometry import Points
from mxl_torch.metric.supervision.classes import Classes
from mxl_torch.metric.supervision.families import summed_marks
from mxl_torch.metric.supervision.interface import Batch
from mxl_torch.metric.supervision.splits.sizes import MOST
from mxl_torch.retrieval.duplicates.chains import chains, ties
from mxl_torch.retrieval.scoring.answer_key import AnswerKey
from mxl_torch.retrieval.scoring.relevance import Lists, Relevance, SharedTag

# How many rows of one tag a batch takes at a time.
_RUN = 4


class Tags(Classes):
    """Rows with a list of tags for each place.

    Where a row needs one class, as for the covariance within classes, a random one of its tags
    stands in.
    """

    def __init__(self, rows: Array, tags: Lists, groups: Array | None = None) -> None:
        picked = tags.starts + np.random.default_rng(0).integers(tags.sizes)
        super().__init__(rows, tags.values[picked], groups)
        self.tags = tags

    @cached_property
    def relevance(self) -> Relevance:
        return SharedTag(self.tags, self.tags)

    @property
    def usable(self) -> bool:
        if not self.size or np.bincount(self.tags.values).max() == self.size:
            return False
        return bool(AnswerKey.among_themselves(self.relevance, self.groups).answerable().size)

    def facts(self, count: int) -> dict[str, int]:
        tags = len(np.unique(self.tags.values))
        return {"tags": tags, "rows": self.size, "unlabelled_rows": count - self.size}

    def checksum(self) -> int:
        return zlib.crc32(np.r_[self.tags.rows, self.tags.values].tobytes(), super().checksum())

    def marks(self, sets: Array) -> Array:
        marks = super().marks(sets)
        marks[self.rows] = summed_marks(self.tags.rows, self.tags.values, self.size)
        return marks

    def part(self, places: Array) -> Self:
        groups = None if self.groups is None else self.groups[places]
        return type(self)(self.rows[places], Lists(len(places), *self.tags.of(places)), groups)

    def as_search(self, points: Points, seed: int) -> None:
        return None

    @cached_property
    def _whole(self) -> Array | None:
        """The rows that shared tags chain together count as a class, if such sets are small."""
        roots = chains(ties(self.tags.values, self.tags.rows), self.size)
        if np.bincount(roots).max() > MOST * self.size:
            return None
        return np.unique(roots, return_inverse=True)[1]

    def memberships(self, limit: int, seed: int) -> tuple[Array, Array]:
        kept = evenly(self.codes, limit, seed)
        places, tags = self.tags.of(kept)
        return self.rows[kept[places]], tags

    def batches(self, size: int, seed: int, points: Points) -> Callable[[int], Batch]:
        """Short runs of rows that share a tag, which is drawn as often as queries have it."""
        tags = self.tags
        members = Lists(tags.values.max() + 1, tags.values, tags.rows)
        weights = np.bincount(tags.values, 1 / tags.sizes[tags.rows]) * (members.sizes > 1)

        def batch(number: int) -> Batch:
            rng = np.random.default_rng([seed, number])
            chosen = rng.choice(len(weights), (size // _RUN, 1), p=weights / weights.sum())
            offsets = rng.integers(members.sizes[chosen], size=(len(chosen), _RUN))
            places = np.unique(members.values[members.starts[chosen] + offsets])
            return self._batch(rng.permutation(places))

        return batch
