"""`read`: any supported file or folder as a `Dataset`."""

import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mxl_torch._inputs.arrays import as_device, as_signatures, checksum
from mxl_torch._inputs.bits import unpacked
from mxl_torch._maps.projection import Projecting
from mxl_torch._runtime.arguments import argument
from mxl_torch._runtime.processes import Team
from mxl_torch._runtime.progress import showing
from mxl_torch._runtime.storage import PathLike
from mxl_torch.data.alignment import APPLIED_TWICE
from mxl_torch.data.dataset import Dataset, labelled
from mxl_torch.data.images import reduction
from mxl_torch.data.images.cache import cache_folder
from mxl_torch.data.images.datasets import embedded, most_held, with_encoder_of
from mxl_torch.data.images.decoding import check_formats, is_image_name
from mxl_torch.data.images.embedding import Encoding
from mxl_torch.data.images.encoders import as_recorded, make_encoder
from mxl_torch.data.images.precision import check_precision
from mxl_torch.data.images.tuning.tuned import tuning_of
from mxl_torch.data.options import Options, UnusedError
from mxl_torch.data.sidecars.lists import with_ids, with_labels
from mxl_torch.data.sources.opening import Opener
from mxl_torch.data.splits import in_split
from mxl_torch.data.tables.spreadsheets import with_plain_spaces


def read(
    path: PathLike,
    *,
    labels: PathLike | None = None,
    ids: PathLike | None = None,
    need_labels: bool = False,
    split: str | None = None,
    default_splits: Sequence[str] = ("all",),
    like: Any = None,
    encoder: Any = None,
    weights: PathLike | None = None,
    image_size: int | None = None,
    precision: str | None = None,
    skip_damaged: bool = False,
    cache: PathLike | bool | None = None,
    label_depth: int | None = None,
    label_column: str | None = None,
    id_column: str | None = None,
    group_column: str | None = None,
    keep: Sequence[str] = (),
    features: Sequence[str] = (),
    ignore: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    packed_bits: bool = False,
    progress: bool = True,
    device: torch.device | str | None = None,
    distributed: bool = False,
) -> Dataset:
    """Read signatures from a file of arrays or a table, or encode images into them.

    docs/data.md lists the formats.

    Args:
        path: Such a file, a folder of its parts, an image, or a folder of images.
        labels: A file of labels, as ``.npy`` needs: an array, a table, or one label to a line.
            It may be a folder of such parts.
        ids: Likewise, a file of the rows' ids, in order.
        need_labels: Refuse data without labels, and leave out rows whose label is blank.
        split: The name of the split to keep, or ``"all"``.
        default_splits: Without ``split``, the first of these that the data has is kept. Data
            without splits is kept whole.
        like: The `Metric`, `Index` or `Dataset` that these signatures will meet. Its encoder, with
            any tuned block, or its order of table columns, is used and checked.
        encoder: A Hugging Face model's ``"owner/name"`` or folder, a torchvision model's name,
            ``"timm/NAME"``, an ONNX file, ``"pixels"``, ``"module:name"``, or a module, method or
            function from ``(B, 3, size, size)`` images in [0, 1] to ``(B, d)``. The default is that
            of ``like``, or else ``"facebook/dinov2-small"``.
        weights: A checkpoint for the torchvision or timm model, instead of its published weights.
        image_size: The side that images are resized to: 32 for pixels, 224 for your own encoder,
            and for a timm model the one that it was published with.
        precision: ``"float32"``; or ``"bfloat16"`` or ``"int8"``, which are faster and change the
            signatures slightly. The default is that of ``like``, or else for a library's network
            the fastest that suits it and the processor.
        skip_damaged: Leave out images that cannot be read, with a warning.
        cache: A folder to keep the encoder's results in, or True for the one that the commands use.
            Only images that it lacks go through the encoder.
        label_depth: Which level of sub-folders names the classes: 1 for the first, and -1 for the
            last. Folders of splits do not count. By default it is each image's own folder, unless
            that is a mere container, such as ``images``.
        label_column: The column or array of classes, ``label`` by default.
        id_column: The column or array of ids, ``id`` by default.
        group_column: The column or array of shoots, patients or cameras.
        keep: Columns or arrays to keep as `Dataset.metadata`, for an index to filter by. Those
            that the index ``like`` has are kept unasked.
        features: Names or shell patterns of the columns or array with signatures or image paths.
        ignore: Names or shell patterns of columns to leave out.
        encoding: A text file's encoding, if it is neither UTF-8 nor marked.
        decimal: ``"."`` or ``","``, where the numbers leave it open.
        packed_bits: Each number is a byte of eight bits, which become columns of 0 and 1.
        progress: Show a progress bar while encoding.
        device: Where the encoder runs; by default, on a CUDA GPU if there is one.
        distributed: Share the images among the processes of ``torch.distributed``.

    Returns:
        The chosen rows, with ``(n, d)`` signatures and whatever else the data says about them.

    Raises:
        ValueError: If the data is damaged, ambiguous or above a limit, lacks the labels or split
            asked for, or does not match ``like``; or if an option is invalid.
        OSError: If a file is missing or unreadable, or published weights cannot be downloaded.
        ImportError: If the format or the encoder needs an extra that is not installed.
        TypeError: If ``split`` is not one name.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    check_precision(precision)
    path, expected = Path(path), getattr(like, "source", {})
    features, ignore, keep = (
        [names] if isinstance(names, str) else names for names in (features, ignore, keep)
    )
    if not isinstance(split, str | None):
        raise TypeError(f"split must be one name, got {split!r}")
    if label_depth is not None:
        _check_depth(label_depth, labels)
    options = Options(
        label_column, id_column, features, ignore, encoding, decimal, group_column, label_depth
    )
    options = replace(options, keep=[*dict.fromkeys([*getattr(like, "metadata", ()), *keep])])
    inner = replace(options, label_column=None, id_column=None) if labels else options
    encoding_images, lists = encoder is not None, [Path(p) if p else None for p in (labels, ids)]
    dataset = Opener(inner, need_labels and not labels, expected, encoding_images, *lists).open(
        path
    )
    if label_depth and not (path.is_dir() or is_image_name(path.name)):
        raise UnusedError(
            f"{path}: is no folder, so it takes no {argument('label_depth')}", "label_depth"
        )
    if ids:
        dataset = with_ids(dataset, Path(ids), options)
    if labels:
        dataset = with_labels(dataset, Path(labels), options, need_labels)
    if dataset.labels is not None:
        dataset = replace(dataset, labels=with_plain_spaces(dataset.labels))
    if group_column and dataset.groups is None:
        raise ValueError(f"{labels or path}: no column or array named {group_column!r}")
    for name in (name for name in keep if name not in dataset.metadata):
        raise UnusedError(f"{labels or path}: no column or array named {name!r} to keep", "keep")
    dataset = replace(in_split(dataset, split, default_splits, path), _path=path)
    if need_labels:
        dataset = labelled(dataset)

    device, team, tuning = as_device(device), Team.of(distributed), tuning_of(expected)
    team.check_same(lambda: _checksums(dataset, like))
    work = Encoding(device, cache_folder(cache))
    if not dataset.signatures.shape[1]:
        check_formats(np.asarray(dataset.files).tolist(), skip_damaged)
        record, room = expected.get("encoder") or {}, 0
        if isinstance(like, Projecting) and (encoder, weights, image_size) == (None,) * 3:
            work.encoder = like._loaded_encoder()
        made = work.encoder or make_encoder(encoder, weights, image_size, record, device)
        made = as_recorded(made, precision, record, device)
        if like is None:
            made = reduction.suited_to(made, np.asarray(dataset.files).tolist())
        if not (isinstance(like, Projecting) or tuning):  # so a fit may follow
            room = most_held(made) - len(getattr(getattr(like, "_encoding", None), "held", ()))
        work.encoder = made
        team.check_same(lambda: (made.record["name"], made.record.get("size"), made.tensors))
        with showing(progress and team.leads):
            dataset = embedded(dataset, work, team, tuning, room, skip_damaged)
    else:
        unused = {"encoder": encoder, "weights": weights, "image_size": image_size}
        for name, value in ((unused if like is None else {}) | {"precision": precision}).items():
            # What the file itself records is only said again.
            record = dataset.source.get("encoder", {})
            if value is not None and value not in (*record.values(), "float32"):
                raise UnusedError(
                    f"{path}: holds signatures already, so it takes no {argument(name)}", name
                )
        if "encoder" in dataset.source:
            with showing(progress and team.leads):
                dataset = with_encoder_of(replace(dataset, _encoding=work), expected, team)
        if "transformed" in dataset.source.keys() - expected.keys() and _is_learned(like):
            raise ValueError(f"{path}: {APPLIED_TWICE}")
        dataset = _unpacked(dataset, packed_bits, expected, path)
    as_signatures(dataset.signatures[:1], str(path))
    return dataset


def _check_depth(depth: Any, labels: PathLike | None) -> None:
    if isinstance(depth, bool) or not isinstance(depth, int | np.integer) or not depth:
        raise ValueError(
            f"{argument('label_depth')} counts folders from 1, or back from -1; got {depth!r}"
        )
    if labels:
        raise ValueError(f"give {argument('labels')} or {argument('label_depth')}, and not both")


def _checksums(dataset: Dataset, like: Any) -> list[int]:
    """Of all that is read. An image goes by its end, and may lie anywhere."""
    arrays = [dataset.signatures, dataset.ids, dataset.labels, dataset.groups, dataset._boxes]
    arrays += like._projection.contents()[0].values() if isinstance(like, Projecting) else []
    found = [checksum(array) for array in arrays if array is not None]
    for path in () if dataset.signatures.shape[1] else np.asarray(dataset.files).tolist():
        with suppress(OSError), Path(path).open("rb") as file:
            file.seek(max(0, (size := file.seek(0, 2)) - 4096))
            found.append(zlib.crc32(file.read(), size % 2**32))
    return found


def _is_learned(like: Any) -> bool:
    return isinstance(like, Projecting) and like._projection.is_learned


def _unpacked(dataset: Dataset, asked: bool, like: dict[str, Any], path: Path) -> Dataset:
    """Bytes as bits, if the caller says so, or if that is what they need to meet ``like``."""
    expected, width = like.get("bits"), dataset.signatures.shape[1]
    if "bits" in dataset.source or not (asked or expected == 8 * width):
        return dataset
    signatures = unpacked(dataset.signatures, str(path))
    return replace(dataset, signatures=signatures, source={"bits": 8 * width})
