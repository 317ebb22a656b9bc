"""Encoding query images and words as the items of an index were encoded."""

import json
import os
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from PIL import Image

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.images import reduction
from mxl_torch.data.images.decoding import as_viewed, load_image, quietly
from mxl_torch.data.images.embedding import tuned_tail
from mxl_torch.data.images.encoders import recorded_encoder
from mxl_torch.data.images.folders import printable
from mxl_torch.data.images.models.custom import code_of
from mxl_torch.data.images.models.interface import Encoder
from mxl_torch.data.images.running import Runner, evaluating
from mxl_torch.data.images.tuning.last_block import Tail
from mxl_torch.data.images.tuning.tuned import TUNED

_BATCH, _CPU = 32, torch.device("cpu")
_IN_USE: "WeakValueDictionary[str, QueryEncoder]" = WeakValueDictionary()
_Image = str | os.PathLike[str] | Image.Image


def as_images(values: Any) -> list[_Image] | None:
    """One path or open image, or several, as a list. None for anything else."""
    if isinstance(values, Dataset):
        unencoded = values.files is not None and not values.signatures.shape[1]
        return np.asarray(values.files).tolist() if unencoded else None
    if isinstance(values, str | os.PathLike | Image.Image):
        return [values]
    if isinstance(values, list | tuple) or getattr(values, "ndim", 0) == 1:
        kinds = (isinstance(value, str | os.PathLike | Image.Image) for value in values)
        return list(values) if len(values) and all(kinds) else None
    return None


class QueryEncoder:
    """The encoder that a source records. It is loaded once, and threads take turns at it."""

    def __init__(self, source: dict[str, Any]) -> None:
        self._record, self._turn = source.get("encoder"), threading.Lock()

    @classmethod
    def of(cls, source: dict[str, Any]) -> "QueryEncoder":
        """Indexes with one record share it, as that of a service does with the one it follows."""
        if (record := source.get("encoder") or {}).get("custom"):
            return cls(source)
        return _IN_USE.setdefault(json.dumps(record, default=str), cls(source))

    def rows(self, images: list[_Image]) -> Dataset:
        """The images' signatures. If they are all files, their paths are their ids."""
        paths = [os.fspath(image) for image in images if not isinstance(image, Image.Image)]
        if len(paths) < len(images):
            return Dataset(self(images))
        named = Dataset.of_images(list(map(Path, paths)), ids=np.array(list(map(printable, paths))))
        return replace(named, signatures=self(images))

    @property
    def is_at_hand(self) -> bool:
        """Whether the record names an encoder that can be loaded unasked."""
        return bool(self._record and not self._record.get("custom")) or self._is_own

    @property
    def _is_own(self) -> bool:
        return code_of(self._record) is not None

    def check(self) -> None:
        """Refuse images, unless the record says how to encode them without running named code."""
        if not self.is_at_hand:
            cause = "has an encoder of your own" if self._record else "records no encoder"
            again = "load it with Index.load(path, encoder=...), or " * bool(self._record)
            raise ValueError(
                f"the index {cause}, so it cannot encode images; {again}give it signatures, "
                "such as read(path, like=index, encoder=...)"
            )

    @cached_property
    def _encoder(self) -> Encoder:
        self.check()
        return recorded_encoder(self._record or {}, _CPU)

    @cached_property
    def _tail(self) -> Tail | None:
        tuning = (self._record or {}).get(TUNED)
        return tuned_tail(self._encoder, tuning) if tuning else None

    def load(self) -> Encoder:
        """The frozen encoder, once all that it takes to encode an image is ready."""
        with self._turn:
            if self._is_own:  # it may have been trained further, so it is checked each time
                vars(self).pop("_encoder", None)
            encoder, _ = self._encoder, self._tail
        return encoder

    @cached_property
    def _reader(self) -> Callable[[list[str]], torch.Tensor]:
        if not self._encoder.reader:
            raise ValueError("the index's encoder has no text tower, so it cannot read words")
        return self._encoder.reader()

    def texts(self, texts: list[str]) -> Array:
        with self._turn, evaluating(self._encoder, _CPU):
            batches = (texts[piece] for piece in pieces(len(texts), 1, _BATCH))
            return torch.cat(list(map(self._reader, batches))).float().numpy()

    def __call__(self, images: list[_Image]) -> Array:
        encoder = self.load()
        with self._turn, quietly(), evaluating(encoder, _CPU) as run:
            batches = (images[piece] for piece in pieces(len(images), 1, run.batch))
            return np.concatenate([self._signatures(run, batch) for batch in batches])

    def _signatures(self, run: Runner, images: list[_Image]) -> Array:
        prepared = list(map(self._prepared, images))
        if not (self._tail and (block := self._encoder.last_block)):
            return run(prepared)
        with block.listening():
            frozen = run(prepared)
        return np.hstack([frozen, self._tail.signatures(list(block.heard().numpy()))])

    def _prepared(self, image: _Image) -> torch.Tensor:
        if isinstance(image, Image.Image):
            viewed = as_viewed(image)
        else:
            viewed = load_image(os.fspath(image), self._encoder.record.get(reduction.KEY))
        return torch.as_tensor(self._encoder.prepare(viewed))
