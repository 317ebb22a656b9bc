"""`read`: any supported file or folder as a `Dataset`."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mxl_torch.arguments import argument
from mxl_torch.data.arrays import read_npy, read_npz, rows_of
from mxl_torch.data.dataset import Dataset, split_name
from mxl_torch.data.images.embedding import embed
from mxl_torch.data.images.encoders import check_same_encoder, make_encoder
from mxl_torch.data.images.files import is_image_name, list_folder, printable
from mxl_torch.data.lists import with_labels
from mxl_torch.data.tables.columns import TableOptions, interpret
from mxl_torch.data.tables.delimited import key
from mxl_torch.data.tables.table import read_table
from mxl_torch.inputs import as_device, as_signatures
from mxl_torch.processes import Team
from mxl_torch.storage import PathLike, check_readable

_TABLES = (".csv", ".tsv", ".tab", ".txt", ".parquet", ".pq")


def read(
    path: PathLike,
    *,
    labels: PathLike | None = None,
    need_labels: bool = False,
    split: str | None = None,
    default_splits: Sequence[str] = ("all",),
    like: Any = None,
    encoder: Any = None,
    weights: PathLike | None = None,
    image_size: int | None = None,
    skip_damaged: bool = False,
    cache: PathLike | None = None,
    label_column: str | None = None,
    id_column: str | None = None,
    group_column: str | None = None,
    features: Sequence[str] = (),
    ignore: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    progress: bool = True,
    device: torch.device | str = "cpu",
    distributed: bool = False,
) -> Dataset:
    """Read signatures from ``.npz``, ``.npy``, CSV, TSV or Parquet, or encode images into them.

    Args:
        path: One of those files, an image, or a folder with a sub-folder of images for each class.
        labels: A file of labels, as ``.npy`` needs: ``.npy``, a table, or one label to a line.
        need_labels: Refuse data without labels, and leave out rows whose label is blank.
        split: The name of the split to keep, or ``"all"``.
        default_splits: Without ``split``, the first of these that the data has is kept. Data
            without splits is kept whole.
        like: The `Metric`, `Index` or `Dataset` that these signatures will meet. Its encoder, or
            its order of table columns, is used and checked.
        encoder: ``"pixels"`` (the default), a torchvision model's name, ``"module:name"``, or a
            module or function from ``(B, 3, size, size)`` images in [0, 1] to ``(B, d)``.
        weights: A local state dict for the torchvision model, instead of its published weights.
        image_size: The side that images are resized to: 32 for pixels, 224 for your own encoder.
        skip_damaged: Leave out images that cannot be read, with a warning.
        cache: A folder to keep finished signatures in, so that a repeated call resumes.
        label_column: A table's column of classes, ``label`` by default.
        id_column: A table's column of ids, ``id`` by default.
        group_column: A table's column, or an archive's array, of shoots, patients or cameras.
        features: Names or shell patterns of the columns that hold signatures or image paths.
        ignore: Names or shell patterns of columns to leave out.
        encoding: A text file's encoding, if it is neither UTF-8 nor marked.
        decimal: ``"."`` or ``","``, where the numbers leave it open.
        progress: Show a progress bar while encoding.
        device: Where the encoder runs.
        distributed: Share the images among the processes of ``torch.distributed``.

    Returns:
        The chosen rows, with ``(n, d)`` signatures and whatever else the data says about them.

    Raises:
        ValueError: If the data is damaged, ambiguous or above a limit, lacks the labels or split
            asked for, or does not match ``like``; or if an option is invalid.
        OSError: If a file is missing or unreadable, or published weights cannot be downloaded.
        ImportError: If the file is Parquet and pyarrow is not installed.
        TypeError: If ``split`` is not one name.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    path, expected = Path(path), getattr(like, "source", {})
    features, ignore = (
        [names] if isinstance(names, str) else names for names in (features, ignore)
    )
    if not isinstance(split, str | None):
        raise TypeError(f"split must be one name, got {split!r}")
    options = TableOptions(
        label_column, id_column, features, ignore, encoding, decimal, group_column
    )
    inner = replace(options, label_column=None, id_column=None) if labels else options
    encoding_images = encoder is not None
    dataset = _open(path, inner, need_labels and not labels, expected, encoding_images)
    if labels:
        dataset = with_labels(dataset, Path(labels), options)
    if group_column and dataset.groups is None:
        raise ValueError(f"{labels or path}: no column or array named {group_column!r}")
    dataset = _in_split(dataset, split, default_splits, path)
    if need_labels:
        dataset = _labelled(dataset, path)

    if not dataset.signatures.shape[1]:
        made = make_encoder(encoder, weights, image_size, expected.get("encoder"))
        check_same_encoder(made.record, expected.get("encoder"))
        dataset = embed(
            dataset,
            made,
            skip_damaged=skip_damaged,
            progress=progress,
            cache=None if cache is None else Path(cache),
            device=as_device(device),
            team=Team.of(distributed),
        )
    else:
        if encoding_images and like is None:
            warnings.warn(
                f"{path} holds signatures already, so the encoder is not used", stacklevel=2
            )
        check_same_encoder(dataset.source.get("encoder"), expected.get("encoder"))
    as_signatures(dataset.signatures[:1], str(path))
    return _in_column_order(dataset, expected.get("columns"), path)


def _open(
    path: Path,
    options: TableOptions,
    need_labels: bool,
    expected: dict[str, Any],
    encoding_images: bool,
) -> Dataset:
    if path.is_dir():
        return list_folder(path)
    suffix = check_readable(path).suffix.lower()
    if suffix == ".npz":
        return read_npz(path, options.group_column)
    if suffix == ".npy":
        array = read_npy(path)
        return Dataset(rows_of(array[None] if array.ndim == 1 and not need_labels else array, path))
    if suffix in _TABLES:
        table = read_table(path, options.encoding, options.label)
        return interpret(table, options, need_labels, expected, encoding_images)
    if is_image_name(path.name):
        return Dataset.of_images([path], ids=np.array([printable(str(path))]))
    raise ValueError(
        f"{path}: unknown kind of file; give .npz, .npy, .csv, .tsv, .parquet, an image or a folder"
    )


def _in_split(dataset: Dataset, split: str | None, defaults: Sequence[str], path: Path) -> Dataset:
    if dataset.splits is None:
        if split not in (None, "all"):
            raise ValueError(f"{path}: has no splits, so none named {split!r}")
        return dataset
    distinct, inverse = np.unique(dataset.splits, return_inverse=True)
    names = np.array([split_name(name) for name in distinct.tolist()])
    dataset = replace(dataset, splits=names[inverse])
    wanted = [split] if split else defaults
    for name in map(split_name, wanted):
        if name == "all" or name in names:
            return dataset if name == "all" else dataset.take(names[inverse] == name)
    raise ValueError(
        f"{path}: no split named {wanted[0]!r}; "
        f"choose one of {', '.join(names[:10])} or all with {argument('split')}"
    )


def _labelled(dataset: Dataset, path: Path) -> Dataset:
    if dataset.labels is None or (dataset.labels == "").all():
        fix = (
            "put each class's images in a sub-folder"
            if path.is_dir()
            else f"give a file of them with {argument('labels')}"
        )
        raise ValueError(f"{path}: has no labels; {fix}")
    if (blank := np.flatnonzero(dataset.labels == "")).size:
        what, first = ("rows", repr(str(dataset.names()[blank[0]])))
        if dataset.files is not None:
            what, first = "images", dataset.files[blank[0]]
        warnings.warn(
            f"{path}: {len(blank):,} {what} have no class and are left out, such as {first}",
            stacklevel=3,
        )
    return dataset.take(dataset.labels != "")


def _in_column_order(dataset: Dataset, expected: list[str] | None, path: Path) -> Dataset:
    """Match named features to those that they will meet."""
    found = {key(name): place for place, name in enumerate(dataset.source.get("columns", ()))}
    if not found or not expected or list(found) == list(map(key, expected)):
        return dataset
    if missing := [name for name in expected if key(name) not in found]:
        raise ValueError(
            f"{path}: lacks the column {missing[0]!r}, "
            f"one of the {len(expected)} features that it must match"
        )
    order = [found[key(name)] for name in expected]
    return replace(dataset, signatures=dataset.signatures[:, order], source={"columns": expected})
