"""What a caller marks by row numbers: similar pairs, dissimilar pairs and triplets."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mxl_torch._inputs.arrays import Array, to_numpy
from mxl_torch.metric.contrasts import Contrasts
from mxl_torch.retrieval.scoring.relevance import Listed

_NEGATIVES = 16  # the dissimilar pairs that a similar pair is compared with in one step


@dataclass(frozen=True)
class PairedBatch:
    """Rows, and ``(A, 1 + N, 2)`` pairs of places among them: a similar pair, then N others."""

    rows: Array
    pairs: Tensor

    def contrasts(self, distances: Tensor, most: int | None) -> Contrasts:
        values = distances[self.pairs[..., 0], self.pairs[..., 1]]
        return Contrasts.from_pairs(values[:, 0], values[:, 1:])


@dataclass(frozen=True)
class Marks:
    """Distinct ``(m, 2)`` pairs. For triplets, both arrays have a row for each."""

    similar: Array
    dissimilar: Array
    are_triplets: bool = False

    @classmethod
    def of(
        cls, count: int, similar: Any = None, dissimilar: Any = None, triplets: Any = None
    ) -> "Marks":
        """For `fit`'s arguments, which name some of ``count`` rows."""
        if triplets is not None:
            if similar is not None or dissimilar is not None:
                raise ValueError("give pairs or triplets, and not both")
            rows = _as_rows(triplets, 3, count, "triplets")
            return cls(rows[:, :2], rows[:, ::2], True)
        near, far = (
            np.zeros((0, 2), np.int64) if given is None else _as_rows(given, 2, count, name)
            for name, given in (("similar", similar), ("dissimilar", dissimilar))
        )
        if len(both := near[np.isin(np.sort(near) @ [count, 1], np.sort(far) @ [count, 1])]):
            raise ValueError(f"rows {both[0].tolist()} are given as both similar and dissimilar")
        return cls(near, far)

    def renamed(self, names: Array) -> "Marks":
        """With each row replaced by its entry in ``names``, and dropped where that is -1."""
        near, far = names[self.similar], names[self.dissimilar]
        kept = [(pairs >= 0).all(1) & (pairs[:, 0] != pairs[:, 1]) for pairs in (near, far)]
        if self.are_triplets:
            kept = [kept[0] & kept[1]] * 2
        return Marks(near[kept[0]], far[kept[1]], self.are_triplets)

    @cached_property
    def _by_anchor(self) -> Array:
        return both_ways(self.dissimilar)

    def batch(self, size: int, rng: np.random.Generator) -> PairedBatch:
        """Triplets; or similar pairs, each against its anchor's dissimilar ones and any others."""
        chosen = rng.choice(len(self.similar), min(size, len(self.similar)), replace=False)
        near = self.similar[chosen]
        if self.are_triplets:
            far = self.dissimilar[chosen, None]
        else:
            near = rng.permuted(near, axis=1)
            anchors, slots = self._by_anchor[:, 0], np.arange(_NEGATIVES)
            first = anchors.searchsorted(near[:, :1])
            listed = anchors.searchsorted(near[:, :1], "right") - first
            own = first + (rng.integers(listed.clip(1)) + slots) % listed.clip(1)
            others = rng.choice(rng.integers(len(anchors), size=len(near)), own.shape)
            far = self._by_anchor[np.where(slots < listed, own, others)]
        rows, places = np.unique(np.concatenate([near[:, None], far], 1), return_inverse=True)
        return PairedBatch(rows, torch.from_numpy(places.reshape(len(near), -1, 2)))


def both_ways(pairs: Array) -> Array:
    """The distinct pairs in both directions, in order."""
    base = pairs.max(initial=0) + 1
    return np.stack(np.divmod(np.unique(np.r_[pairs, pairs[:, ::-1]] @ [base, 1]), base), 1)


def linking(pairs: Array, count: int) -> Listed:
    """The relation in which the two rows of each pair match each other."""
    return Listed(count, count, both_ways(pairs))


def _as_rows(values: Any, width: int, count: int, name: str) -> Array:
    """Distinct ``(m, width)`` row numbers below ``count``."""
    try:
        rows = to_numpy(values)
    except ValueError as error:
        raise ValueError(f"{name}: every entry must have {width} row numbers") from error
    if rows.ndim != 2 or rows.shape[1] != width or not len(rows) or rows.dtype.kind not in "iu":
        raise ValueError(
            f"{name}: expected integer row numbers of shape (m, {width}), "
            f"found {rows.dtype} of shape {rows.shape}"
        )
    if (outside := ((rows < 0) | (rows >= count)).any(1)).any():
        entry = outside.argmax()
        raise ValueError(
            f"{name}: entry {entry} is {rows[entry].tolist()}, but rows run from 0 to {count - 1}"
        )
    if (repeating := (np.diff(np.sort(rows), axis=1) == 0).any(1)).any():
        entry = repeating.argmax()
        raise ValueError(f"{name}: entry {entry} is {rows[entry].tolist()}, which repeats an item")
    return np.unique(rows.astype(np.int64), axis=0)
