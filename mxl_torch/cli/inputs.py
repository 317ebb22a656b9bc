"""Reading the queries, the gallery and the list of matches that a command's options name."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mxl_torch.cli import options
from mxl_torch.cli.console import Console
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
        return self.console.read(
            self.data, self.reading, among=bool(self.gallery), default_splits=splits, **fixed
        )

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
        return self.console.read(
            path,
            self.reading | lists | {"split": None},
            among=True,
            default_splits=["gallery", "train" if itself else "all"],
            need_labels=not self.relevant,
            like=like,
        )

    def _with(self, rows: Dataset, items: Dataset | None) -> Queries:
        if self.relevant is None:
            return Queries(rows, items)
        if items is None:
            raise ValueError("--relevant needs --gallery")
        names = rows.names(), items.names()
        return Queries(
            rows, items, read_judgements(self.relevant, *names, self.reading["encoding"])
        )


def _are_all(rows: Dataset, split: str) -> bool:
    return rows.splits is not None and bool((rows.splits == split).all())
