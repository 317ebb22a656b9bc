"""Rows of signatures or image files, with what is known about each."""

import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows
from mxl_torch._inputs.stack import Stack
from mxl_torch._inputs.texts import concatenated
from mxl_torch._runtime.arguments import argument

# The attributes, besides the signatures and ids, that have an entry for each row.
_DETAILS = ("labels", "splits", "files", "groups", "roles", "_boxes")
METADATA = "metadata."  # before a name of the metadata, as the role of its column


class LackingError(ValueError):
    """The data is sound, but lacks the split, the labels or the matches that are wanted."""


@dataclass(frozen=True, eq=False)
class Dataset:
    """What `read` returns. Every array has one entry for each row.

    `fit`, `evaluate`, `compare`, `find_duplicates` and `Index` take one in place of signatures,
    and use its labels, groups, ids and source.

    Attributes:
        signatures: ``(n, d)`` numbers. A ``.npy`` file stays memory-mapped. Rows from several
            parts, or of packed bits, are read as they are indexed, and ``np.asarray`` joins them.
        labels: Text, empty for a row without a class, or None. Tags are written ``[a, b]``.
        ids: Text, or None where the row numbers serve.
        splits: Text such as ``"train"``, or None.
        files: The image of each row, or None.
        source: The ``encoder`` or the table ``columns`` that the signatures came from.
        skipped: A message for each damaged image that was left out.
        groups: Text that rows of one shoot, patient or camera share, or None.
        roles: ``"query"``, ``"gallery"``, ``"both"`` or empty, from a table's ``is_query`` and
            ``is_gallery``; or None.
        metadata: Text under each name that `read` was asked to ``keep``.
    """

    signatures: Rows
    labels: Array | None = None
    ids: Array | None = None
    splits: Array | None = None
    files: Array | None = None
    source: dict[str, Any] = field(default_factory=dict)
    skipped: tuple[str, ...] = ()
    groups: Array | None = None
    roles: Array | None = None
    metadata: dict[str, Array] = field(default_factory=dict)
    _boxes: Array | None = None  # left, top, right and bottom of what is to be encoded, or NaN
    _numbered: bool = False  # the ids are just the numbers that the rows had in their file
    _own_order: bool = False  # the reader chose the order of the rows, so no list can follow it
    _path: Path | None = None  # what was read, for messages and the titles of pages
    _encoding: Any = None  # the `Encoding` that made the signatures, or would make them again

    @classmethod
    def of_images(cls, files: list[Path], **known: Any) -> "Dataset":
        """Images that are yet to be encoded, whose signatures have no columns.

        Args:
            files: The ``n`` image files.
            **known: Other attributes, such as ``labels`` and ``ids``.

        Returns:
            A dataset with ``(n, 0)`` signatures and absolute paths in ``files``.
        """
        paths = np.array([str(file.absolute()) for file in files])
        return with_roles(cls(np.empty((len(files), 0), np.float32), files=paths), known)

    def __len__(self) -> int:
        return len(self.signatures)

    def __repr__(self) -> str:
        return f"Dataset({len(self):,} rows of {self.signatures.shape[1]:,} dimensions)"

    def names(self) -> Array:
        """What each row is called.

        Returns:
            ``(n,)`` text, which is the ids, or else the row numbers from 0.
        """
        return (
            np.arange(len(self)).astype(f"U{len(str(len(self)))}") if self.ids is None else self.ids
        )

    def take(self, keep: Array) -> "Dataset":
        """The rows where ``keep`` is true, under the ids that they had.

        Args:
            keep: An ``(n,)`` boolean mask, and not row numbers.

        Returns:
            A dataset of those rows, or this same one if all are kept.

        Raises:
            ValueError: ``keep`` is not such a mask.
        """
        if (keep := np.asarray(keep)).dtype != bool or keep.shape != (len(self),):
            raise ValueError(
                f"take needs True or False for each of the {len(self):,} rows, and got "
                f"{keep.dtype} of shape {keep.shape}; "
                "for row numbers, give np.isin(np.arange(len(data)), rows)"
            )
        return self if keep.all() else self._at(keep)

    def _at(self, keep: Array) -> "Dataset":
        """For a mask, or for row numbers if the signatures are an array."""
        kept: dict[str, Any] = {role: cells[keep] for role, cells in columns_by_role(self).items()}
        rows = self.signatures
        signatures = rows.only(keep) if isinstance(rows, Stack) else rows[keep]
        kept["_numbered"] = self._numbered or self.ids is None
        return with_roles(self, kept | {"signatures": signatures, "ids": self.names()[keep]})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"metadata": {}} | state)  # which a stored pickle may lack


def columns_by_role(dataset: Dataset) -> dict[str, Array]:
    """All that it has for each row, apart from the signatures."""
    columns = {role: getattr(dataset, role) for role in ("ids", *_DETAILS)}
    columns |= {METADATA + name: cells for name, cells in dataset.metadata.items()}
    return {role: cells for role, cells in columns.items() if cells is not None}


def with_roles(dataset: Dataset, known: dict[str, Any]) -> Dataset:
    """The dataset with these attributes, and columns of metadata."""
    own = {role: value for role, value in known.items() if not role.startswith(METADATA)}
    metadata = {role.removeprefix(METADATA): known[role] for role in known if role not in own}
    return replace(dataset, **own, metadata=dataset.metadata | metadata)


@dataclass(frozen=True)
class Queries:
    """Rows, any gallery that they search, and any ``(m, 3)`` list of what they should find."""

    rows: Dataset
    gallery: Dataset | None = None
    relevant: Array | None = None

    def take(self, keep: Array) -> "Queries":
        """Those where a mask is true."""
        if (pairs := self.relevant) is not None:
            pairs = pairs[keep[pairs[:, 0].astype(int)]]
            pairs = np.c_[(keep.cumsum() - 1)[pairs[:, 0].astype(int)], pairs[:, 1:]]
        return Queries(self.rows.take(keep), self.gallery, pairs)


def labelled(dataset: Dataset, name: str = "the dataset") -> Dataset:
    """The rows that have a label, with a warning if others have none."""
    path = dataset._path
    if dataset.labels is None or (blank := _are_blank(dataset.labels)).all():
        fix = (
            f"put each class's images in a sub-folder, or give a table with {argument('labels')}, "
            f"or name the level of folders with {argument('label_depth')}"
            if path and path.is_dir() and dataset.files is not None
            else f"name their array with {argument('label_column')}, "
            f"or give a file of them with {argument('labels')}"
        )
        fault = "has no labels" if dataset.labels is None else "has no labels, as all are blank"
        raise LackingError(f"{path or name}: {fault}; {fix if path else 'give it some'}")
    if not blank.any():
        return dataset
    what, first = ("rows", repr(str(dataset.names()[blank.argmax()])))
    if dataset.files is not None:
        what, first = "images", dataset.files[blank.argmax()]
    warnings.warn(
        f"{path or name}: {blank.sum():,} {what} have no class and are left out, such as {first}",
        stacklevel=3,
    )
    return dataset.take(~blank)


def _are_blank(labels: Any) -> Array:
    """In a dataset that was made by hand, the labels need not be text."""
    is_text = isinstance(labels, np.ndarray) and labels.ndim == 1 and labels.dtype.kind in "UO"
    return labels == "" if is_text else np.zeros(len(labels), bool)


def joined(parts: list[Dataset], names: list[str], splits: list[str] | None = None) -> Dataset:
    """The rows of each part in turn. ``names`` are for messages, and ``splits`` the parts' own."""
    first, known = parts[0], dict[str, Any]()
    for part, name in zip(parts, names, strict=True):
        if part.signatures.shape[1] != first.signatures.shape[1]:
            raise ValueError(
                f"{name}: has {part.signatures.shape[1]:,} dimensions, "
                f"but {names[0]} has {first.signatures.shape[1]:,}"
            )
        if len({"bits", "transformed"} & (part.source.keys() ^ first.source.keys())):
            raise ValueError(f"{name}: its signatures are of another kind than {names[0]}'s")
        if (part.ids is None) != (first.ids is None):
            raise ValueError(f"{name}: only one of it and {names[0]} has ids")
    if splits:
        parts = [
            replace(part, splits=np.full(len(part), split)) if part.splits is None else part
            for part, split in zip(parts, splits, strict=True)
        ]
    columns = list(map(columns_by_role, parts))
    for role in dict.fromkeys(role for own in columns for role in own):
        shape, blank = ((4,), np.nan) if role == "_boxes" else ((), "")
        join: Any = np.concatenate if role == "_boxes" else concatenated
        known[role] = join(
            [
                own[role] if role in own else np.full((len(part), *shape), blank)
                for part, own in zip(parts, columns, strict=True)
            ]
        )
    signatures = Stack([part.signatures for part in parts]) if parts[1:] else first.signatures
    skipped = tuple(message for part in parts for message in part.skipped)
    made = Dataset(signatures, source=first.source, skipped=skipped, _own_order=bool(splits))
    return with_roles(made, known)
