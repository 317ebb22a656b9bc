"""The gallery that queries search, and the file that says what they should find."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch.cli.console import Console
from mxl_torch.data import Dataset
from mxl_torch.data.sidecars.judgements import read_judgements

SCORED = ("query", "test", "val")


def read_scored(
    console: Console,
    data: Path,
    reading: dict[str, Any],
    like: Any,
    gallery: Path | None = None,
    gallery_labels: Path | None = None,
    relevant: Path | None = None,
) -> tuple[Dataset, Dataset | None, Array | None]:
    """The queries to score, any gallery that they search, and any list of what they should find."""
    queries = console.read(
        data, reading, need_labels=not relevant, like=like, default_splits=SCORED
    )
    if gallery is None and queries.splits is not None and (queries.splits == "query").all():
        gallery, gallery_labels = data, reading["labels"]
    if relevant and not gallery:
        raise ValueError("--relevant needs --gallery")
    if gallery is None:
        return *by_roles(queries, data), None
    own, like = (
        reading | {"labels": gallery_labels},
        like if getattr(like, "source", None) else queries,
    )
    items = read_gallery(console, gallery, data, queries, own, need_labels=not relevant, like=like)
    return queries, items, read_relevant(relevant, queries, items, reading) if relevant else None


def read_gallery(
    console: Console,
    path: Path,
    data: Path,
    queries: Dataset,
    reading: dict[str, Any],
    **fixed: Any,
) -> Dataset:
    """The items that the queries from ``data`` search. Both can be splits of one file."""
    itself = path.resolve() == data.resolve()
    if itself and queries.splits is None:
        raise ValueError(
            f"{data}: as its own gallery, each query would find itself; leave out --gallery"
        )
    own = {"split": None, "ids": reading["ids"] if itself else None}
    splits = ["gallery", "train" if itself else "all"]
    return console.read(path, reading | own, default_splits=splits, **fixed)


def by_roles(rows: Dataset, path: Path) -> tuple[Dataset, Dataset | None]:
    """The queries and the gallery that ``is_query`` and ``is_gallery`` mark among the rows."""
    if (roles := rows.roles) is None or set(roles.tolist()) in ({""}, {"both"}):
        return rows, None
    if (roles == "both").any():
        # A match in the query's own group does not count, so a row cannot find itself.
        alone = np.array([f"\n{row}" for row in range(len(rows))])
        groups = alone if rows.groups is None else np.where(rows.groups == "", alone, rows.groups)
        rows = replace(rows, groups=groups)
    queries, items = (rows.take(np.isin(roles, [own, "both"])) for own in ("query", "gallery"))
    if not (len(queries) and len(items)):
        raise ValueError(f"{path}: no row has {'is_gallery' if len(queries) else 'is_query'} set")
    return queries, items


def read_relevant(path: Path, queries: Dataset, items: Dataset, reading: dict[str, Any]) -> Array:
    """The file's pairs, as `fit` and `evaluate` take them."""
    return read_judgements(path, queries.names(), items.names(), reading["encoding"])
