"""Learning a metric again from an index's own items, and deciding whether to take it.

The new metric is scored on the folds of its fit, each of which has not seen its held-out items. The
present one has seen many of those, and would seem too good on them. So the two are compared on
the *fresh* ones, which were added, relabelled or marked since it was learned. An item is not
fresh in a fold that holds out its whole class, if the present metric knows that class.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from mxl_torch._inputs.arrays import Array, as_device, check_length
from mxl_torch._inputs.stack import Stack
from mxl_torch._runtime.arguments import argument
from mxl_torch._runtime.processes import Team
from mxl_torch._runtime.progress import portion, showing
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.images.cache import cache_folder
from mxl_torch.data.images.datasets import embedded, encoding_of, most_held, with_encoder_of
from mxl_torch.data.images.embedding import Encoding
from mxl_torch.data.images.tuning.tuned import frozen_part, tuning_of
from mxl_torch.metric.fitting.api import fitted
from mxl_torch.metric.fitting.checking import Check
from mxl_torch.metric.fitting.given import Given
from mxl_torch.metric.fitting.scoring import scored
from mxl_torch.metric.fitting.settings import Settings
from mxl_torch.metric.learned import Metric
from mxl_torch.metric.summary import score_name
from mxl_torch.retrieval.changing import indexed
from mxl_torch.retrieval.contents import Contents
from mxl_torch.retrieval.duplicates.equal_rows import row_hashes
from mxl_torch.retrieval.projection import checked_rows
from mxl_torch.retrieval.scoring.intervals import standard_error

_LEAST_FRESH = 10  # queries
_CLEAR = 1.0  # standard errors; few, since a fold learns from only a part of the items


@dataclass(frozen=True)
class Refit:
    """What `Index.refit` found. It prints as a few sentences.

    Attributes:
        swapped: Whether the index now has the new metric.
        metric: The new metric, also if it was not taken.
        queries: How many held-out items the two were compared on; 0 if there were too few.
        fresh: Whether those were new to the present metric too. If not, they favour it.
        before: The present metric's scores on them, such as ``recall@1`` and ``map@r``.
        after: The new one's.
    """

    swapped: bool
    metric: Metric
    queries: int
    fresh: bool
    before: dict[str, float]
    after: dict[str, float]

    def __repr__(self) -> str:
        if not self.queries:
            return "The metric stays as it is: there are too few labelled items to check a new one."
        scores = ", and ".join(
            f"{score_name(key)} from {100 * before:.1f} to {100 * self.after[key]:.1f}"
            for key, before in self.before.items()
        )
        which = "that are new to both" if self.fresh else "that may favour the present one"
        lines = [
            "The index has a new metric."
            if self.swapped
            else "The metric stays as it is: the new one does not beat it beyond chance.",
            f"On {self.queries:,} held-out items {which}, the new metric takes {scores}.",
        ]
        if self.swapped:
            tuned = ", and tuned the encoder's last block" if self.metric._frozen else ""
            lines.append(
                f"It learned from {self.metric.info['rows']:,} items{tuned}. Distances have "
                "changed, so any threshold of the earlier metric no longer holds."
            )
        return "\n".join(lines)


def refitted(
    old: Contents,
    data: Any,
    similar: Any,
    dissimilar: Any,
    tune: bool | None = None,
    progress: bool = True,
    device: torch.device | str | None = None,
    cache: Any = None,
    **settings: Any,
) -> tuple[Contents, Refit]:
    """For the arguments of `Index.refit`."""
    if old.recipe.get("two_sided"):
        raise ValueError(
            "the metric was learned for queries of another kind than the items, which the index "
            "does not hold; fit on those again, and build the index anew"
        )
    # A product quantiser takes only some lengths.
    rank = {"rank": old.projection.rank} if "PQ" in old.factory else {}
    asked = Settings.checked(**rank | old.recipe | settings)
    old = replace(old, catalogue=(catalogue := old.catalogue.marked(similar, dissimilar)))
    sides = {"dissimilar": 0, "similar": 1}
    marks = {name: catalogue.marks[catalogue.marks[:, 2] == n, :2] for name, n in sides.items()}
    marks = {name: pairs for name, pairs in marks.items() if len(pairs)}
    with showing(progress):
        with portion(0.5):
            items = _items(old, data, Encoding(as_device(device), cache_folder(cache)))
        given = (
            Given.of(items, **marks)
            if marks
            else Given.of(items, labels=items.labels, unlabelled="")
        )
        with portion(0.8):
            learned = fitted(given, asked, False, None, 0, device, False, tune)
        result = _compared(old, items, learned.metric, learned.check)
        if not result.swapped:
            return old, result
        frozen = replace(given.rows, labels=items.labels)
        items = with_encoder_of(frozen, learned.metric.source, Team())
        items = replace(items, source=learned.metric.source or old.source, _encoding=None)
        new = indexed(items, learned.metric, old.factory, old.expand)
    kept = replace(catalogue, items=new.catalogue.items, seen=new.catalogue.seen)
    return replace(new, catalogue=kept), result


def _items(contents: Contents, data: Any, encoding: Encoding) -> Dataset:
    """The index's items with their signatures: as they are given, kept, or made again."""
    items = replace(contents.catalogue.items, source=contents.source, _encoding=encoding)
    if data is not None:
        rows = checked_rows(data, contents.projection.dim, "index", contents.source)
        places = _places(rows, items)
        files = items.files if rows.files is None else rows.files[places]
        return replace(items, signatures=Stack([rows.signatures], order=places), files=files)
    if (signatures := contents.signatures()) is not None:
        return replace(items, signatures=signatures)
    try:
        if "encoder" not in contents.source:
            raise ValueError("it records no encoder")
        encoder = encoding_of(items).encoder
        assert encoder
        return embedded(items, encoding, Team(), tuning_of(items.source), most_held(encoder), False)
    except ValueError as error:
        raise ValueError(
            f"the index has not kept its items' signatures, and cannot make them again ({error}); "
            f"give the data that it was built from, as {argument('data', flag='DATA')}"
        ) from error


def _places(rows: Dataset, items: Dataset) -> Array:
    """Each item's row in the caller's data. Rows without ids go by the items' numbers, if any."""
    places = {name: row for row, name in enumerate(rows.names().tolist())}
    if np.array_equal(rows.names(), items.names()):
        return np.arange(len(rows))
    if (lacking := [name for name in items.names().tolist() if name not in places]) and (
        rows.ids is None
    ):
        check_length(len(rows), len(items), "the data has no ids, so it needs every item; its rows")
        return np.arange(len(rows))
    if lacking:
        raise ValueError(f"the data lacks {len(lacking):,} of the items, such as {lacking[0]!r}")
    if len(places) < len(rows):
        raise ValueError("the data repeats an id, so give just the index's items, in their order")
    return np.array([places[name] for name in items.names().tolist()])


def _compared(old: Contents, items: Dataset, metric: Metric, check: Check | None) -> Refit:
    if not check:
        return Refit(False, metric, 0, False, {}, {})
    split, folds = check.split, check.split.folds

    def points(number: int) -> torch.Tensor:
        rows = Stack([items.signatures], order=folds[number].rows)
        return torch.from_numpy(old.projection.roughly(rows))

    sides = [side for side in split.sides if side != "alone"]
    both = scored(split, points, check.settings.target, Team(), sides), check.kept.scores
    rows = np.concatenate(
        [f.rows[f.rankings[side].queries] for side in sides for f in folds if side in f.rankings]
    )
    seen, classes = old.catalogue.seen, split.search.classes
    as_new = np.concatenate([np.full(len(split.joined(s, "draws")), s == "new") for s in sides])
    fresh = ~seen[rows] & ~(as_new & np.isin(classes[rows], classes[seen]))
    # What the present metric knows of rows that the index lacks would be lost unnoticed.
    hashes, sketch = row_hashes(frozen_part(items.signatures, old.source)), old.calibration.sketch
    is_covered = 2 * np.isin(sketch, hashes).sum() >= len(sketch)
    counted = fresh if is_covered and fresh.sum() >= _LEAST_FRESH else np.ones_like(fresh)
    before, after = (
        {
            field: np.concatenate([getattr(scores[side], field) for side in sides])[counted]
            for field in ("first_hit", "ranking", "worth")
        }
        for scores in both
    )
    draws = np.concatenate([split.joined(side, "draws") for side in sides])[counted]
    gains = after["worth"] - before["worth"]
    means = (
        {
            name: float(one[field].mean())
            for name, field in zip(split.search.scores, one, strict=False)
        }
        for one in (before, after)
    )
    is_better = gains.mean() > _CLEAR * standard_error(gains, draws) + 1e-4
    return Refit(bool(is_better), metric, len(gains), bool(fresh[counted].all()), *means)
