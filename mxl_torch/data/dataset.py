"""Rows of signatures or image files, with what is known about each."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from mxl_torch.inputs import Array

_SPLIT_SYNONYMS = {"training": "train", "testing": "test", "valid": "val", "validation": "val"}
SPLIT_NAMES = {"train", "val", "test", "query", "gallery"}


def split_name(name: str) -> str:
    """A split's name in its usual spelling."""
    name = name.strip().casefold()
    return _SPLIT_SYNONYMS.get(name, name)


@dataclass(frozen=True, eq=False)
class Dataset:
    """What `read` returns. Every array has one entry for each row.

    Attributes:
        signatures: ``(n, d)`` numbers. A ``.npy`` file stays memory-mapped.
        labels: Text, empty for a row without a class, or None. Tags are written ``[a, b]``.
        ids: Text, or None where the row numbers serve.
        splits: Text such as ``"train"``, or None.
        files: The image of each row, or None.
        source: The ``encoder`` or the table ``columns`` that the signatures came from.
        skipped: A message for each damaged image that was left out.
        groups: Text that rows of one shoot, patient or camera share, or None.
    """

    signatures: Array
    labels: Array | None = None
    ids: Array | None = None
    splits: Array | None = None
    files: Array | None = None
    source: dict[str, Any] = field(default_factory=dict)
    skipped: tuple[str, ...] = ()
    groups: Array | None = None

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
        return cls(np.empty((len(files), 0), np.float32), files=paths, **known)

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
        """
        if keep.all():
            return self
        names = ("signatures", "labels", "splits", "files", "groups")
        columns = {name: getattr(self, name) for name in names}
        kept: dict[str, Any] = {
            name: rows[keep] for name, rows in columns.items() if rows is not None
        }
        return replace(self, ids=self.names()[keep], **kept)
