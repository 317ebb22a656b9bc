"""The one hold-out: `fit` checks its gain on it, and a report keeps back its first fold."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch.metric.fitting.cleaning import cleaned
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.fitting.settings import Request
from mxl_torch.metric.supervision.interface import Split, Supervision
from mxl_torch.metric.supervision.splits.held_out import HeldOut


@dataclass(frozen=True)
class Fold:
    train: Part
    held: HeldOut


@dataclass(frozen=True)
class Holdout:
    """The cleaned data, the counts of what was left out of it, and its folds.

    There are no folds if nothing can or should be held out.
    """

    whole: Part
    left_out: dict[str, Any]
    split: Split
    folds: list[Fold]

    @classmethod
    def of(cls, given: Part, request: Request) -> "Holdout":
        whole, left_out = cleaned(given, request)
        split, folds = _split(whole.supervision, request), []
        for number, (train, held) in enumerate(split.folds):
            name = f"{split.name} {number} of {whole.name}".removesuffix(" of all")
            folds.append(Fold(whole.fold(name, train), held))
        return cls(whole, left_out, split, folds)

    def first_fold(self, count: int) -> tuple[Array, Array]:
        """Masks of the first ``count`` rows: those that it trains on, and those that it scores."""
        train, held = self.split.folds[0]
        asking = np.concatenate([ranking.queries.ravel() for ranking in held.rankings])
        learned = np.isin(np.arange(count), train.rows)
        return learned, np.isin(np.arange(count), np.r_[held.pools[0], asking]) & ~learned


def _split(supervision: Supervision, request: Request) -> Split:
    holdout, seed, both = request.holdout, request.seed, None
    if holdout == "none":
        return Split("none", [], False)
    if holdout == "both":
        # Classes that cannot spare items can still be held out whole.
        holdout, both = "classes", supervision.split_both(seed, asked=True)
    elif holdout == "auto" and request.form in ("hybrid", "best"):
        both = supervision.split_both(seed, asked=False)
    return both or supervision.split(holdout, seed, request.form != "linear")
