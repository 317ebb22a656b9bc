"""Class-balanced minibatches."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from torch.utils.data import Sampler

from mxl_torch._inputs.arrays import Array, check_classes, check_count, class_codes
from mxl_torch._inputs.labels import as_classes


class ClassBalancedSampler(Sampler[list[int]]):
    """Batches of row numbers with equal shares of random classes, for ``batch_sampler=``.

    No row repeats within a batch: a class smaller than its share gives all that it has. Classes of
    one item can only be negatives, so they fill at most a quarter of a batch.

    Each pass goes on to new batches; `set_epoch` goes to a given pass, as when resuming.

    Args:
        labels: ``(n,)`` classes of any type.
        batch_size: Rows in a batch, or all that the rules above allow if that is fewer.
        per_class: A class's share. It grows when there are too few classes to fill a batch.
        batches: Batches in one pass; by default, enough for ``n`` rows.
        seed: With the batch's number, it fixes the batch. Give each process its own.

    Raises:
        ValueError: If a label is missing, there is only one class, or no class has two items; or
            if ``batch_size`` is below 4, ``per_class`` below 2, ``batches`` below 1 or ``seed``
            below 0.

    Examples:
        >>> labels = ["a", "a", "a", "a", "a", "b", "b"]
        >>> sampler = ClassBalancedSampler(labels, batch_size=4, per_class=2)
        >>> [sorted(labels[row] for row in batch) for batch in sampler]
        [['a', 'a', 'b', 'b'], ['a', 'a', 'b', 'b']]
    """

    def __init__(
        self,
        labels: Any,
        batch_size: int = 256,
        *,
        per_class: int = 8,
        batches: int | None = None,
        seed: int = 0,
    ) -> None:
        text = as_classes(labels, len(labels))
        check_classes(text)
        codes = class_codes(text)
        self.batch_size = check_count("batch_size", batch_size, 4)
        self.per_class = min(check_count("per_class", per_class, 2), self.batch_size // 2)
        self.batches = -(-len(codes) // batch_size) if batches is None else batches
        check_count("batches", self.batches)
        self.seed, self.epoch = check_count("seed", seed, 0), 0
        self._rows, self._sizes = codes.argsort(kind="stable"), np.bincount(codes)
        self._starts = self._sizes.cumsum() - self._sizes
        self._single = np.flatnonzero(self._sizes == 1)
        self._several = np.flatnonzero(self._sizes > 1)

    def batch(self, number: int) -> Array:
        """One batch, which depends only on the seed and its number.

        Args:
            number: The batch's number, counted from 0 across all passes.

        Returns:
            Up to ``batch_size`` row numbers, class by class.
        """
        rng = np.random.default_rng([self.seed, number])
        share = -(-self.batch_size * len(self._single) // len(self._sizes))
        lone = rng.choice(self._single, min(share, len(self._single), self.batch_size // 4), False)
        room = self.batch_size - len(lone)
        classes = rng.choice(self._several, min(len(self._several), room), replace=False)
        sizes = self._sizes[classes]
        counts = _shares(sizes, self.per_class, room)
        places = np.repeat(self._starts[classes], counts) + _samples(sizes, counts, rng)
        return self._rows[np.concatenate([places, self._starts[lone]])]

    def set_epoch(self, epoch: int) -> None:
        """Choose which pass comes next.

        Args:
            epoch: The number of that pass, counted from 0.
        """
        self.epoch = epoch

    def __iter__(self) -> Iterator[list[int]]:
        first = self.epoch * self.batches
        self.epoch += 1
        for number in range(first, first + self.batches):
            yield self.batch(number).tolist()

    def __len__(self) -> int:
        return self.batches


def _shares(sizes: Array, per_class: int, room: int) -> Array:
    """How many rows each class gives: ``per_class`` until the room is full, or evenly more."""
    counts = np.diff(np.minimum(np.minimum(sizes, per_class).cumsum(), room), prepend=0)
    while (spare := room - counts.sum()) and (
        unspent := np.flatnonzero(counts < sizes)[:spare]
    ).size:
        counts[unspent] = np.minimum(sizes[unspent], counts[unspent] + spare // len(unspent))
    return counts


def _samples(sizes: Array, counts: Array, rng: np.random.Generator) -> Array:
    """For each size in turn, so many different numbers below it, in random order.

    These are Floyd's sample and a shuffle. ``rng.choice`` draws the same, but a call for each class
    would take a fifth of a training step.
    """
    pairs = [(s, c) for s, c in zip(sizes.tolist(), counts.tolist(), strict=True) if c]
    limits = [top for s, c in pairs for top in (*range(s - c, s), *range(c - 1, 0, -1))]
    draws, found = iter(rng.integers(0, limits, endpoint=True).tolist()), []
    for size, count in pairs:
        taken: dict[int, None] = {}
        for top in range(size - count, size):
            taken[top if (drawn := next(draws)) in taken else drawn] = None
        sample = list(taken)
        for last in range(count - 1, 0, -1):
            other = next(draws)
            sample[last], sample[other] = sample[other], sample[last]
        found += sample
    return np.array(found, np.int64)
