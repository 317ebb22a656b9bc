"""A dataset's images as signatures, also for a second time: with a tuned block, or as tokens."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image

from mxl_torch._inputs.arrays import Array, as_device, class_codes
from mxl_torch._inputs.sampling import in_runs
from mxl_torch._runtime.processes import Team
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.images.decoding import load_image, load_part, quietly
from mxl_torch.data.images.embedding import Encoding, Photo
from mxl_torch.data.images.encoders import recorded_encoder
from mxl_torch.data.images.models.interface import Encoder
from mxl_torch.data.images.precision import MOST_ROUNDING
from mxl_torch.data.images.records import check_same_encoder
from mxl_torch.data.images.running import INT8, KEY
from mxl_torch.data.images.tuning.tuned import (
    Tuning,
    first_half,
    frozen_part,
    tuning_of,
    with_tuning,
)

HELD_BYTES = 3 * 2**29  # of tokens in memory
_RUN = 8  # photos of one class that are held together, so that they have matches


def photos_of(dataset: Dataset) -> list[Photo]:
    """Each row's image."""
    assert dataset.files is not None
    boxes = np.full((len(dataset), 4), np.nan) if dataset._boxes is None else dataset._boxes
    parts = (None if np.isnan(box).any() else tuple(box.tolist()) for box in boxes)
    return list(map(Photo, dataset.files.tolist(), parts))


def picture_of(dataset: Dataset, row: int, side: int | None) -> Image.Image:
    """One row's image, or the part of it within its box. ``side`` is as for `load_image`."""
    if dataset.files is None or not (file := str(dataset.files[row])):
        raise ValueError(f"the item {str(dataset.names()[row])!r} has no image")
    with quietly():
        if dataset._boxes is None or np.isnan(dataset._boxes[row]).any():
            return load_image(file, side)
        return load_part(file, dataset._boxes[row].tolist())


def most_held(encoder: Encoder) -> int:
    """For how many images the tokens fit in memory."""
    return HELD_BYTES // encoder.last_block.size if encoder.last_block else 0


def embedded(
    dataset: Dataset,
    encoding: Encoding,
    team: Team,
    tuning: Tuning | None,
    room: int,
    skip_damaged: bool,
) -> Dataset:
    """The dataset with its images' signatures. It holds up to ``room`` images' tokens."""
    assert encoding.encoder
    photos, hold = photos_of(dataset), []
    if room > 0:
        codes = (
            np.zeros(len(dataset), int) if dataset.labels is None else class_codes(dataset.labels)
        )
        hold = [photos[row] for row in in_runs(codes, _RUN, 0)[:room]]
    found = encoding.signatures(photos, team, tuning, hold, skip_damaged)
    skipped = tuple(one for one in found if isinstance(one, str))
    if len(skipped) == len(found):
        raise ValueError(f"no image could be read; the first is {skipped[0]}")
    if skipped:
        more = f"; and {len(skipped) - 5:,} more" if len(skipped) > 5 else ""
        warnings.warn(
            f"skipped {len(skipped):,} of {len(found):,} images: {'; '.join(skipped[:5])}{more}",
            stacklevel=2,
        )
    return replace(
        dataset.take(np.array([not isinstance(one, str) for one in found])),
        signatures=np.array([one for one in found if not isinstance(one, str)]),
        source=with_tuning({"encoder": encoding.encoder.record}, tuning),
        skipped=skipped,
        _encoding=encoding,
    )


def encoding_of(dataset: Dataset) -> Encoding:
    """That of a dataset of encoded images, with its encoder loaded."""
    if dataset.files is None or not np.all(dataset.files != ""):
        raise ValueError("the images that the signatures were made of are not known")
    encoding: Encoding = dataset._encoding or Encoding(as_device(None))
    if not encoding.encoder:
        encoding.encoder = recorded_encoder(dataset.source["encoder"], encoding.device)
    return encoding


def encoded_again(
    dataset: Dataset, encoding: Encoding, team: Team, tuning: Tuning | None, hold: bool
) -> Array:
    """The signatures of a frozen dataset's files, if those are still what they were."""
    photos, is_rounded = photos_of(dataset), dataset.source["encoder"].get(KEY) == INT8
    rounding = MOST_ROUNDING * (1.5 if is_rounded else 0.5)  # more than its precision explains
    found = encoding.signatures(photos, team, tuning, photos if hold else (), skip_damaged=True)
    for photo, now, before in zip(photos, found, dataset.signatures[:], strict=True):
        if isinstance(now, str):
            raise ValueError(now)
        if np.linalg.norm(now[: len(before)] - before) > rounding * np.linalg.norm(before):
            raise ValueError(f"{photo.file}: does not give its row's signature; one has changed")
    return np.array(found)


def with_encoder_of(dataset: Dataset, like: dict[str, Any], team: Team) -> Dataset:
    """The dataset, frozen or tuned as the source ``like`` is. Another encoder is refused."""
    if not ("encoder" in like and "encoder" in dataset.source):
        return dataset
    check_same_encoder(*(with_tuning(source, None)["encoder"] for source in (dataset.source, like)))
    return as_tuned(dataset, tuning_of(like), team)


def as_tuned(dataset: Dataset, tuning: Tuning | None, team: Team) -> Dataset:
    """A dataset as its encoder gives it with this tuning, or frozen."""
    if tuning_of(dataset.source) == tuning:
        return replace(dataset, source=with_tuning(dataset.source, tuning)) if tuning else dataset
    signatures, source = frozen_part(dataset.signatures, dataset.source), dataset.source
    frozen = replace(dataset, signatures=signatures, source=with_tuning(source, None))
    if not tuning:
        return frozen
    try:
        both = encoded_again(frozen, encoding_of(frozen), team, tuning, hold=False)
    except ValueError as error:
        raise ValueError(
            "the metric tuned the encoder's last block, so it needs the images themselves, "
            f"and they cannot be encoded again: {error}"
        ) from error
    first_half(both)[:] = signatures[:]  # to the last digit, by which rows are recognised
    return replace(dataset, signatures=both, source=with_tuning(source, tuning))
