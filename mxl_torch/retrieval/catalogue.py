"""What an index knows of its items besides their points."""

import json
import warnings
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, as_text, pieces
from mxl_torch._inputs.labels import implied_marks
from mxl_torch._inputs.metadata import as_list, for_each
from mxl_torch._inputs.texts import concatenated, text_array
from mxl_torch.data.dataset import METADATA, Dataset, columns_by_role, joined, with_roles

_TEXTS = ("files", "groups", METADATA)  # the roles that a file keeps as JSON


@dataclass(frozen=True)
class Catalogue:
    """The ``items``, which all have an id and a label, though that may be empty.

    Attributes:
        items: Their signatures have no columns unless they are kept.
        seen: Which of them the metric may have learned from, as they are now.
        marks: ``(m, 3)``: the rows of a marked pair, and 1 if they are similar, or else 0.
        next_number: It is above every id that was a number and has been removed.
    """

    items: Dataset
    seen: Array
    marks: Array = field(default_factory=lambda: np.zeros((0, 3), np.int64))
    next_number: int = 0

    @property
    def ids(self) -> Array:
        return self.items.names()

    @property
    def labels(self) -> Array:
        assert self.items.labels is not None
        return self.items.labels

    def rows_of(self, ids: Any) -> Array:
        """The first row that has each of these ids."""
        names = _as_ids(ids).tolist()
        if len(names) == 1 and (found := np.flatnonzero(self.ids == names[0])).size:
            return found[:1]  # without a pass over all the ids as Python's strings
        rows = np.flatnonzero(self._having(set(names)))[::-1]
        return np.array(
            [*map(dict(zip(self.ids[rows].tolist(), rows, strict=True)).get, names)], int
        )

    def _having(self, wanted: set[str]) -> Array:
        names = self.ids.tolist()
        if unknown := wanted.difference(names):
            example = f"; ids look like {names[0]!r}" if names else ""
            raise UnknownIdError(f"no item has the id {min(unknown)[:200]!r}{example}")
        return np.fromiter(map(wanted.__contains__, names), bool, len(names))

    def numbers(self, count: int) -> Array:
        """Ids for so many more items, which no item has had."""
        first = max(self.next_number, _after(self.ids))
        return as_text(
            np.arange(first, first + count, dtype=int if first < 2**62 else object), count
        )

    def extended(self, more: Dataset, seen: Array) -> "Catalogue":
        """With more items, whose ids must be new."""
        if taken := check_distinct(more.names()).intersection(self.ids.tolist()):
            others = f", and so are {len(taken) - 1:,} more" if len(taken) > 1 else ""
            raise ValueError(f"the id {min(taken)!r} is in the index already{others}")
        both = joined([self.items, more], ["the index", "the items"])
        signatures = np.concatenate([self.items.signatures, more.signatures])
        return replace(
            self, items=replace(both, signatures=signatures), seen=np.r_[self.seen, seen]
        )

    def without(self, ids: Any) -> tuple[Array, "Catalogue"]:
        """Which rows are left without these items, and their catalogue."""
        names = _as_ids(ids)
        kept = ~self._having(check_distinct(names))
        marks = self.marks[kept[self.marks[:, :2]].all(1)]
        marks[:, :2] = (kept.cumsum() - 1)[marks[:, :2]]
        number = max(self.next_number, _after(names))
        return kept, Catalogue(self.items.take(kept), self.seen[kept], marks, number)

    def relabelled(self, ids: Any, labels: Any) -> "Catalogue":
        """With other labels for all the items of these ids."""
        names = _as_ids(ids)
        rows = np.flatnonzero(self._having(check_distinct(names)))
        given = as_item_labels(labels, len(names), self.labels)
        by_id = dict(zip(names.tolist(), given.tolist(), strict=True))
        places = np.arange(len(self.ids))
        places[rows] = len(places) + np.arange(len(rows))
        new = concatenated([self.labels, text_array([*map(by_id.__getitem__, self.ids[rows])])])[
            places
        ]
        return replace(
            self, items=replace(self.items, labels=new), seen=self.seen & (new == self.labels)
        )

    def marked(self, similar: Any, dissimilar: Any) -> "Catalogue":
        """With more pairs of ids. What is said of a pair now replaces what was said before."""
        sides = [self._pairs(dissimilar, "dissimilar"), self._pairs(similar, "similar")]
        new = np.concatenate(
            [np.c_[pairs, np.full(len(pairs), n)] for n, pairs in enumerate(sides)]
        )
        old_keys, new_keys = (marks[:, :2] @ [len(self.ids), 1] for marks in (self.marks, new))
        seen = self.seen & ~np.isin(np.arange(len(self.ids)), new[:, :2])
        return replace(self, seen=seen, marks=np.r_[self.marks[~np.isin(old_keys, new_keys)], new])

    def _pairs(self, given: Any, name: str) -> Array:
        pairs = np.array([] if given is None else given, object)
        if pairs.size and pairs.shape[1:] != (2,):
            raise ValueError(f"{name}: expected pairs of ids, found shape {pairs.shape}")
        return np.sort(self.rows_of(pairs.ravel()).reshape(-1, 2))

    def arrays(self) -> dict[str, Array]:
        """What a file keeps of it. The header of a safetensors file is too limited in size."""
        columns = columns_by_role(self.items)
        texts = {"names": b"[%b, %b]" % (_as_json(self.ids), _as_json(self.labels))}
        texts |= {role: _as_json(columns[role]) for role in columns if role.startswith(_TEXTS)}
        arrays = {role: np.frombuffer(text, np.uint8) for role, text in texts.items()}
        arrays |= {"boxes": columns["_boxes"]} if "_boxes" in columns else {}
        arrays |= {"signatures": self.items.signatures[:]} if self.items.signatures.shape[1] else {}
        return arrays | {"seen": np.packbits(self.seen), "marks": self.marks}

    @classmethod
    def restored(cls, arrays: dict[str, Array], next_number: int) -> "Catalogue":
        ids, labels = map(_texts, json.loads(arrays["names"].tobytes()))
        columns = {
            role: _texts(json.loads(array.tobytes()))
            for role, array in arrays.items()
            if role.startswith(_TEXTS)
        }
        columns |= {"_boxes": arrays["boxes"]} if "boxes" in arrays else {}
        signatures = arrays.get("signatures", np.empty((len(ids), 0), np.float32))
        if any(len(other) != len(ids) for other in (labels, signatures, *columns.values())):
            raise ValueError("damaged; its lists of names differ in length")
        seen = np.unpackbits(arrays.get("seen", np.zeros(0, np.uint8)), count=len(ids)) > 0
        made = cls(with_roles(Dataset(signatures, labels, ids), columns), seen)
        return replace(made, marks=arrays.get("marks", made.marks), next_number=int(next_number))


class UnknownIdError(ValueError, LookupError):
    """No item has an id that was asked for."""


def _as_ids(ids: Any) -> Array:
    """One id or several, as text."""
    listed = as_list(ids)
    return as_text(listed, len(listed), "ids")


def as_item_labels(labels: Any, count: int, others: Array) -> Array:
    """One label for each of so many items. -1 is none, as far as these and ``others`` show."""
    text = as_text(for_each("" if labels is None else labels, count), count, blanks=True)
    marks = implied_marks(concatenated([text, others]))
    return np.where(np.isin(text, marks), "", text) if marks else text


def _texts(listed: Any) -> Array:
    if not isinstance(listed, list) or set(map(type, listed)) - {str}:
        raise ValueError("damaged; its names are not lists of text")
    return text_array(listed)


def _as_json(names: Array) -> bytes:
    """A piece at a time, since Python's strings take several times the room."""
    lists = (json.dumps(names[piece].tolist()) for piece in pieces(len(names), 1, 2**16))
    return b"[%b]" % b", ".join(text[1:-1].encode() for text in lists)


def check_distinct(ids: Array) -> set[str]:
    """The ids as a set, unless one is there twice."""
    if len(distinct := set(ids.tolist())) < len(ids):
        raise ValueError(f"the id {Counter(ids.tolist()).most_common(1)[0][0]!r} is given twice")
    return distinct


def warn_of_repeats(ids: Array) -> None:
    """Several items may share an id, as the photos of one product do, but that is seldom meant."""
    hashes = np.empty(len(ids), np.int64)  # a set of ten million ids would take a gigabyte
    for piece in pieces(len(ids), 1, 2**16):
        hashes[piece] = list(map(hash, ids[piece].tolist()))
    _, first, counts = np.unique(hashes, return_index=True, return_counts=True)
    if (repeated := first[counts > 1]).size:
        more = f", and so are {len(repeated) - 1:,} more" if len(repeated) > 1 else ""
        warnings.warn(
            f"the id {str(ids[repeated.min()])!r} is repeated{more}; a search cannot tell such "
            "items apart, and removing the id removes them all",
            stacklevel=3,
        )


def _after(ids: Array) -> int:
    """The first number above all those that are among the ids."""
    numbers = (int(name) for name in ids.tolist() if name.isdecimal() and len(name) < 100)
    return 1 + max(numbers, default=-1)
