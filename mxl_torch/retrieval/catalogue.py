"""What an index knows of its items besides their points."""

import json
import warnings
from collections import Counter
from collections.abc import Iterable, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, as_text, pieces
from mxl_torch._inputs.labels import implied_marks
from mxl_torch._inputs.texts import concatenated, text_array


@dataclass(frozen=True)
class Catalogue:
    """The id, the label and perhaps the image file of each item.

    ``next_number`` is above every id that was a number and has been removed. ``signatures`` are
    kept only for a search by words.
    """

    ids: Array
    labels: Array
    files: Array | None = None
    next_number: int = 0
    signatures: Array | None = None

    @classmethod
    def of(
        cls,
        count: int,
        ids: Any,
        labels: Any,
        files: Array | None,
        first: int = 0,
        others: Any = (),
    ) -> "Catalogue":
        """For so many items. Without ids, they are numbered from ``first``.

        A label of -1 means none, as far as these labels and any ``others`` show.
        """
        if ids is None:
            ids = np.arange(first, first + count, dtype=np.int64 if first < 2**62 else object)
        labels = np.full(count, "") if labels is None else as_text(labels, count, blanks=True)
        if marks := implied_marks(np.concatenate([labels, others]) if len(others) else labels):
            labels = np.where(np.isin(labels, marks), "", labels)
        return cls(as_text(ids, count, "ids"), labels, files)

    def extended(
        self, count: int, ids: Any, labels: Any, files: Array | None, signatures: Array | None
    ) -> "Catalogue":
        """With so many more items, whose ids must be new."""
        first = max(self.next_number, _after(self.ids)) if ids is None else 0
        new = self.of(count, ids, labels, files, first, self.labels)
        if taken := check_distinct(new.ids).intersection(self.ids.tolist()):
            more = f", and so are {len(taken) - 1:,} more" if len(taken) > 1 else ""
            raise ValueError(f"the id {min(taken)!r} is in the index already{more}")
        if self.files is not None or files is not None:
            known = (np.full(len(c.ids), "") if c.files is None else c.files for c in (self, new))
            files = np.concatenate([*known])
        ids, labels = concatenated([self.ids, new.ids]), concatenated([self.labels, new.labels])
        if self.signatures is None or signatures is None:
            return Catalogue(ids, labels, files, self.next_number)
        return Catalogue(ids, labels, files, self.next_number, np.r_[self.signatures, signatures])

    def without(self, ids: Array) -> tuple[Array, "Catalogue"]:
        """Which rows are left without these items, and their catalogue."""
        gone, names = check_distinct(ids), self.ids.tolist()
        if unknown := gone.difference(names):
            example = f"; ids look like {names[0]!r}" if names else ""
            raise ValueError(f"no item has the id {min(unknown)!r}{example}")
        kept = np.fromiter((name not in gone for name in names), bool, len(names))
        files, signatures = (None if a is None else a[kept] for a in (self.files, self.signatures))
        number = max(self.next_number, _after(ids))
        return kept, Catalogue(self.ids[kept], self.labels[kept], files, number, signatures)

    def arrays(self) -> dict[str, Array]:
        """What a file keeps of it. The header of a safetensors file is too limited in size."""
        texts = {"names": b"[%b, %b]" % (_as_json(self.ids), _as_json(self.labels))}
        texts |= {} if self.files is None else {"files": _as_json(self.files)}
        arrays = {key: np.frombuffer(text, np.uint8) for key, text in texts.items()}
        return arrays | ({} if self.signatures is None else {"signatures": self.signatures})

    @classmethod
    def restored(cls, arrays: dict[str, Array], next_number: int) -> "Catalogue":
        ids, labels = map(_texts, json.loads(arrays["names"].tobytes()))
        files = _texts(json.loads(arrays["files"].tobytes())) if "files" in arrays else None
        signatures = arrays.get("signatures")
        if any(
            other is not None and len(other) != len(ids) for other in (labels, files, signatures)
        ):
            raise ValueError("damaged; its lists of names differ in length")
        return cls(ids, labels, files, int(next_number), signatures)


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


def is_empty(values: Any) -> bool:
    if hasattr(values, "shape"):
        return tuple(values.shape[:1]) == (0,)
    return isinstance(values, Sized) and not isinstance(values, str) and not len(values)


def as_list(values: Any) -> Any:
    """One id or label as a list of one, and a set or generator as a list."""
    if isinstance(values, str | bytes | int) or getattr(values, "ndim", 1) == 0:
        return [values]
    is_sequence = isinstance(values, Sized) and hasattr(values, "__getitem__")
    return list(values) if isinstance(values, Iterable) and not is_sequence else values
