"""Matching the rows of several sets of embeddings, which must be of the same items."""

from dataclasses import replace

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch.data import Dataset

_FACTS = {"labels": "label", "groups": "group", "roles": "role"}


def same_items(sets: dict[str, Dataset]) -> list[Dataset]:
    """Each set in the order of the first, with all that any of them says about the items.

    Rows are matched by id where two sets have ids, and otherwise by their order. The keys are what
    messages call the sets.
    """
    (first, items), *others = sets.items()
    ordered, told_by = [items], dict.fromkeys(["ids", *_FACTS], first)
    for name, rows in others:
        if has_ids(items) and has_ids(rows):
            rows = _in_order(items.names(), rows, told_by["ids"], name)
        elif len(rows) != len(items):
            raise ValueError(
                f"{first} has {len(items):,} rows and {name} has {len(rows):,}, "
                "so they are not the same items"
            )
        elif has_ids(rows):
            items, told_by["ids"] = replace(items, ids=rows.ids, _numbered=False), name
        for fact, word in _FACTS.items():
            ours, theirs = getattr(items, fact), getattr(rows, fact)
            if ours is None:
                items, told_by[fact] = replace(items, **{fact: theirs}), name
            elif theirs is not None and (differs := _text(ours) != _text(theirs)).any():
                row = differs.argmax()
                raise ValueError(
                    f"{'the item' if has_ids(rows) else 'row'} {items.names()[row]} has the {word} "
                    f"{str(ours[row])!r} in {told_by[fact]} and {str(theirs[row])!r} in {name}, so "
                    "they are not the same items"
                    + ("" if has_ids(rows) and has_ids(ordered[0]) else ", or need ids to match by")
                )
        ordered.append(rows)
    shared = {fact: getattr(items, fact) for fact in ("ids", "_numbered", *_FACTS)}
    return [replace(rows, **shared) for rows in ordered]


def has_ids(rows: Dataset) -> bool:
    """Whether its items have names, beyond the numbers of their rows."""
    return rows.ids is not None and not rows._numbered


def _text(cells: Array) -> Array:
    """In a dataset that was made by hand, a cell can be a number or a list of tags."""
    return np.array([str(cell) for cell in cells])


def _in_order(wanted: Array, rows: Dataset, first: str, name: str) -> Dataset:
    ours, theirs = _text(wanted), _text(rows.names())
    if np.array_equal(ours, theirs):
        return rows
    for ids, others, owner, other in ((ours, theirs, first, name), (theirs, ours, name, first)):
        distinct, counts = np.unique(ids, return_counts=True)
        if counts.max() > 1:
            raise ValueError(
                f"{owner} has the id {str(distinct[counts.argmax()])!r} more than once, "
                f"so its rows cannot be matched to those of {other}"
            )
        if len(missing := np.setdiff1d(distinct, others)):
            raise ValueError(
                f"{other} lacks {len(missing):,} of the {len(ids):,} ids of {owner}, such as "
                f"{str(missing[0])!r}, so they are not the same items"
            )
    return rows._at(theirs.argsort()[ours.argsort().argsort()])
