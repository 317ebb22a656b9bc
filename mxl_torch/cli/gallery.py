"""The gallery that queries search, and the file that says what they should find."""

from pathlib import Path
from typing import Any

from mxl_torch.cli.console import Console
from mxl_torch.data import Dataset
from mxl_torch.data.judgements import read_judgements
from mxl_torch.inputs import Array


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
    splits = ["gallery", "train" if itself else "all"]
    return console.read(path, reading | {"split": None}, default_splits=splits, **fixed)


def read_relevant(path: Path, queries: Dataset, items: Dataset, reading: dict[str, Any]) -> Array:
    """The file's pairs, as `fit` and `evaluate` take them."""
    return read_judgements(path, queries.names(), items.names(), reading["encoding"])
