"""The names of splits, and choosing a split's rows."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mxl_torch._runtime.arguments import argument
from mxl_torch.data.dataset import Dataset, LackingError

_SYNONYMS = {"training": "train", "testing": "test", "valid": "val", "validation": "val"}
SPLIT_NAMES = {"train", "val", "dev", "test", "eval", "evaluation", "query", "gallery"}
# Where data lacks a split by the first name, one by these names is meant.
_ALTERNATIVES = {"val": ["dev"], "dev": ["val"], "test": ["eval", "evaluation"]}
_WORD = re.compile(r"[A-Z]?[a-z]+?(?=(?:set|data|images)?(?![a-z]))|[A-Z]+")


def split_name(name: str) -> str:
    """A split's name in its usual spelling."""
    name = unicodedata.normalize("NFKC", name).strip().removesuffix(".").casefold()
    return _SYNONYMS.get(name, name)


def split_within(name: str) -> tuple[str, str] | None:
    """The one split that a longer name mentions, and the rest of that name.

    Examples:
        >>> split_within("X_train"), split_within("val2017"), split_within("trainers")
        (('train', 'X'), ('val', '2017'), None)
    """
    words = [word for word in _WORD.finditer(name) if split_name(word[0]) in SPLIT_NAMES]
    if len({split_name(word[0]) for word in words}) != 1:
        return None
    for word in reversed(words):
        name = name[: word.start()] + name[word.end() :]
    return split_name(words[0][0]), name.strip("-_./ ")


def in_split(dataset: Dataset, split: str | None, defaults: Sequence[str], path: Path) -> Dataset:
    """The rows of ``split``, or else of the first of the ``defaults`` that the data has."""
    if dataset.splits is None:
        if split not in (None, "all"):
            raise ValueError(f"{path}: has no splits, so none named {split!r}")
        return dataset
    distinct, inverse = np.unique(dataset.splits, return_inverse=True)
    names = np.array([split_name(name) for name in distinct.tolist()])
    dataset = replace(dataset, splits=names[inverse])
    wanted = [split] if split else defaults
    for name in map(split_name, wanted):
        if name == "all":
            return dataset
        for candidate in (name, *_ALTERNATIVES.get(name, ())):
            if candidate in names:
                rows = dataset.take((names == candidate)[inverse])
                # A split that has its own array or files also has its own row numbers.
                apart = dataset._own_order and dataset.ids is None
                return replace(rows, ids=None, _numbered=False) if apart else rows
    raise LackingError(
        f"{path}: no split named {wanted[0]!r}; "
        f"choose one of {', '.join(names[:10])} or all with {argument('split')}"
    )
