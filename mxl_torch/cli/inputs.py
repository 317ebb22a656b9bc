"""Reading the queries, the gallery and the list of matches that a command's options name."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mxl_torch.cli import options
from mxl_torch.cli.console import Console
from mxl_torch.comparison.same_items import has_ids
from mxl_torch.data import Dataset
from mxl_torch.data.dataset import LackingError, Queries
from mxl_torch.data.sidecars.judgements import read_judgements

_SCORED = ("query", "test", "val")


@dataclass(frozen=True)
class Inputs:
    """DATA with its reading options, and what ``--gallery`` and ``--relevant`` add to it."""

    console: Console
    data: Path
    reading: dict[str, Any]
    gallery: Path | None
    gallery_labels: Path | None
    relevant: Path | None
    follows: bool = False  # an earlier file of the same items has the labels, so this need not

    @property
    def files(self) -> list[Path | None]:
        """All that is read."""
        named = [self.data, self.gallery, self.gallery_labels, self.relevant]
        return named + options.files(self.reading)

    def to_learn_from(self, labelled: bool) -> Queries:
        """The training split if there is one."""
        rows = self._rows(["train"], need_labels=labelled)
        if self.gallery is None:
            return Queries(rows)
        if self.relevant is None:
            return Queries(rows, self._items(self.gallery, rows, rows))
        # With a list of matches, groups only steer which queries are held out.
        ungrouped = replace(self, reading=self.reading | {"group_column": None})
        return self._with(rows, replace(ungrouped._items(self.gallery, rows, rows), groups=None))

    def to_score(self, like: Any, items: Dataset | None = None) -> Queries:
        """The test split if there is one. ``items`` is the gallery, if that is read already."""
        rows = self._rows(_SCORED, need_labels=not self.relevant, like=like)
        like = like if getattr(like, "source", None) else rows
        if items is None and self.gallery:
            items = self._items(self.gallery, rows, like)
        elif items is None and _are_all(rows, "query"):
            one_file = replace(self, gallery_labels=self.reading["labels"])
            items = one_file._items(self.data, rows, like)
        return self._with(rows, items)

    def test_split(self, learned: Queries) -> Queries | None:
        """What ``mxl eval`` would score, if those rows are just the training split."""
        if not _are_all(learned.rows, "train"):
            return None
        try:
            return self._any_split().to_score(learned.rows, learned.gallery)
        except LackingError:
            return None

    def training_split(self, scored: Queries) -> Dataset | None:
        """The labelled training rows, if those that search each other are another split."""
        rows = scored.rows
        if scored.gallery is not None or rows.splits is None or (rows.splits == "train").any():
            return None
        try:
            return self._any_split()._rows(["train"], need_labels=True, like=rows)
        except LackingError:
            return None

    def _any_split(self) -> "Inputs":
        return replace(self, reading=self.reading | {"split": None})

    def _rows(self, splits: Any, **fixed: Any) -> Dataset:
        among = bool(self.gallery)
        return self._read(self.data, self.reading, among=among, default_splits=splits, **fixed)

    def _read(self, path: Path, reading: dict[str, Any], **fixed: Any) -> Dataset:
        if self.follows and reading["ids"]:  # whose order is the first file's, so own ids win
            with suppress(ValueError):
                if has_ids(rows := self._read(path, reading | {"ids": None}, **fixed)):
                    return rows
        try:
            return self.console.read(path, reading, **fixed)
        except ValueError:  # any fault but a lack of labels is met again
            if not self.follows:
                raise
            return self.console.read(path, reading, **fixed | {"need_labels": False})

    def _items(self, path: Path, queries: Dataset, like: Any) -> Dataset:
        """The gallery. It and the queries can be splits of one file."""
        itself = path.resolve() == self.data.resolve()
        if itself and queries.splits is None:
            raise ValueError(
                f"{self.data}: as its own gallery, each query would find itself; "
                "leave out --gallery"
            )
        lists = {"labels": self.gallery_labels, "ids": self.reading["ids"] if itself else None}
        if self.gallery_labels:
            lists["label_depth"] = None
        return self._read(
            path,
            self.reading | lists | {"split": None},
            among=True,
            default_splits=["gallery", "train" if itself else "all"],
            need_labels=not self.relevant,
            like=like,
        )

    def _with(self, rows: Dataset, items: Dataset | None) -> Queries:
        if self.relevant is None or self.follows:
            return Queries(rows, items)
        if items is None:
            raise ValueError("--relevant needs --gallery")
        names = rows.names(), items.names()
        return Queries(
            rows, items, read_judgements(self.relevant, *names, self.reading["encoding"])
        )


def each_to_score(inputs: list[Inputs], metrics: Sequence[Any]) -> list[Queries]:
    """Each input, as its metric needs it. A list of labels follows the order of the first."""
    found: list[Queries] = []
    read: list[tuple[Inputs, Any]] = []
    for one, metric in zip(inputs, metrics, strict=True):
        read.append((one, metric and metric.source))
        if (earlier := read.index(read[-1])) < len(found):
            found.append(found[earlier])
            continue
        own = replace(one, follows=bool(found)).to_score(metric)
        if found and (own.gallery is None) != (found[0].gallery is None):
            raise ValueError(f"only one of {inputs[0].data} and {one.data} has a gallery split")
        if found and has_ids(own.rows) != has_ids(found[0].rows):
            bare = inputs[0].data if has_ids(own.rows) else one.data
            one.console.note(f"{bare} has no ids, so its rows are matched by their order.")
        if found and one.reading["labels"]:
            own = replace(own, rows=_by_id(own.rows, found[0].rows))
        if found and (one.gallery_labels or (one.reading["labels"] and not one.gallery)):
            own = replace(own, gallery=own.gallery and _by_id(own.gallery, found[0].gallery))
        found.append(own)
    return found


def _by_id(rows: Dataset, first: Dataset | None) -> Dataset:
    """Without what a list said of the rows, if their ids will bring it from the first file."""
    is_matched = first is not None and has_ids(first) and has_ids(rows)
    return replace(rows, labels=None, groups=None, roles=None) if is_matched else rows


def _are_all(rows: Dataset, split: str) -> bool:
    return rows.splits is not None and bool((rows.splits == split).all())
