"""From the photos that a fit was given to the tokens that it tunes on."""

import re
from typing import NamedTuple

import numpy as np
import torch

from mxl_torch._inputs.arrays import Array
from mxl_torch._runtime.arguments import argument
from mxl_torch._runtime.progress import portion
from mxl_torch.data.images.datasets import encoded_again, encoding_of, most_held, photos_of
from mxl_torch.data.images.records import encoder_name
from mxl_torch.metric.fitting.given import Given
from mxl_torch.metric.fitting.job import Job
from mxl_torch.metric.fitting.settings import Settings
from mxl_torch.metric.fitting.tuning import Tuner
from mxl_torch.metric.supervision.interface import Supervision, scope

_WITHOUT_BLOCKS = ("pixels", "onnx")


class Wish(NamedTuple):
    """Where to tune, and whether the caller ``insists``, so that what stops it is an error."""

    device: torch.device
    insists: bool


def tuner_for(
    given: Given, whole: Supervision, asked: Settings, job: Job, wish: Wish
) -> tuple[Tuner | None, str]:
    """What tunes on these rows, or else why nothing can. For rows that are no photos, neither."""
    if not (wish.insists or "encoder" in given.rows.source):
        return None, ""
    if asked.holdout == "none" and not wish.insists:
        return None, "nothing was held out to check it"
    try:
        return _tuner(given, whole, asked, job, wish.device), ""
    except (ValueError, OSError, ImportError) as error:
        if wish.insists:
            raise ValueError(f"{argument('tune', True)}, but {error}") from error
        # The metric keeps this, and may be shared, so a file goes by its name alone.
        return None, re.sub(r"^.*[/\\](?=[^/\\]*: )", "", str(error))


def _tuner(
    given: Given, whole: Supervision, asked: Settings, job: Job, device: torch.device
) -> Tuner:
    sides = [side for side in (given.rows, given.gallery) if side is not None]
    if not all("encoder" in side.source for side in sides):
        raise ValueError("only a Dataset of photos can be tuned on")
    if (record := given.rows.source["encoder"]).get("custom") or record["name"] in _WITHOUT_BLOCKS:
        raise ValueError("only a model from Hugging Face, timm or torchvision can be tuned")
    encodings = list(map(encoding_of, sides))
    if not ((encoder := encodings[0].encoder) and encoder.last_block):
        raise ValueError(f"{encoder_name(record)} has no last block that can run on its own")

    photos = [
        (one, photo)
        for one, side in zip(encodings, sides, strict=True)
        for photo in photos_of(side)
    ]
    is_held = np.array([photo in one.held for one, photo in photos])
    sample = _within(whole, is_held, most_held(encoder), asked.seed)
    is_wanted = np.isin(np.arange(len(photos)), rows := scope(sample))
    if (is_held | is_wanted).sum() > most_held(encoder):
        for one, photo in set(photos) - {photos[row] for row in rows}:
            one.held.pop(photo, None)
    wanted = np.split(is_wanted, [len(sides[0])])
    for one, side, mask in zip(encodings, sides, wanted, strict=False):
        with portion(0.4 if (is_wanted & ~is_held).any() else 0):
            encoded_again(side.take(mask), one, job.team, None, hold=True)
    tokens = {row: photos[row][0].held[photos[row][1]].tokens for row in rows.tolist()}
    return Tuner(encoder.last_block, tokens, sample, asked, device)


def _within(whole: Supervision, is_held: Array, limit: int, seed: int) -> Supervision:
    """The supervision, or a sample of about ``limit`` rows: those that are held, if they serve."""
    if len(scope(whole)) <= limit:
        return whole
    held = whole.without(~is_held)
    if held.usable and limit / 2 <= len(scope(held)) <= limit:
        return held
    samples = (whole.sample(int(share * limit), seed) for share in (0.9, 0.5, 0.25))
    if sample := next((one for one in samples if len(scope(one)) <= limit and one.usable), None):
        return sample
    raise ValueError(f"no sample of the matches fits within {limit:,} photos")
