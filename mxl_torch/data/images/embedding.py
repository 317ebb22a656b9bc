"""Running an encoder over many images: in parallel, shared between processes, and resumably."""

import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from mxl_torch._inputs.arrays import Array
from mxl_torch._runtime.arguments import argument
from mxl_torch._runtime.outputs import check_not_output
from mxl_torch._runtime.processes import Team
from mxl_torch._runtime.progress import Task, showing
from mxl_torch._runtime.threads import in_order, workers
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.images import reduction
from mxl_torch.data.images.cache import Box, Cache, Encoded, key_of
from mxl_torch.data.images.decoding import is_transparent, load_image, quietly
from mxl_torch.data.images.models.interface import Encoder
from mxl_torch.data.images.running import Runner, evaluating

# Processes take turns at so many images, and so many are decoded before the network needs them.
_CHUNK = 128
_WHITE = 240
_MOST_WORKERS = 8  # that run a network; more would wait for Python's lock


def embed(
    dataset: Dataset,
    encoder: Encoder,
    *,
    skip_damaged: bool,
    progress: bool,
    cache: Path | None,
    device: torch.device,
    team: Team,
) -> Dataset:
    """The dataset with its images' signatures, which are also kept in the folder ``cache``."""
    assert dataset.files is not None
    files = dataset.files.tolist()
    check_not_output(files)
    boxes = [None] * len(files) if dataset._boxes is None else dataset._boxes.tolist()
    rows = [row for row in range(len(files)) if row // _CHUNK % team.size == team.rank]
    with (
        quietly(),
        evaluating(encoder, device) as run,
        showing(progress and team.leads),
        ExitStack() as stack,
    ):
        task = Task("encoding", len(rows), "images", slow=True)
        if kept := Cache(cache, encoder, run) if cache else None:
            stack.callback(kept.flush)
        cores = torch.get_num_threads()
        count = min(cores, _MOST_WORKERS) if run.is_shared else max(2, cores)
        job = _Job(files, boxes, encoder, kept, skip_damaged, task)
        job.do(rows, run, stack.enter_context(workers(count)), count)

    done = dict(sorted(item for theirs in team.gather(job.done) for item in theirs.items()))
    encoded = {row: found for row, found in done.items() if isinstance(found, Encoded)}
    skipped = tuple(found for found in done.values() if isinstance(found, str))
    if not encoded:
        raise ValueError(f"no image could be read; the first is {skipped[0]}")
    if blank := [files[row] for row, found in encoded.items() if found.blank]:
        warnings.warn(
            f"{len(blank):,} images, such as {min(blank)}, are blank on the white ground that "
            "transparent areas get, so their signatures are alike; put them on another ground",
            stacklevel=2,
        )
    if skipped:
        more = f"; and {len(skipped) - 5:,} more" if len(skipped) > 5 else ""
        warnings.warn(
            f"skipped {len(skipped):,} of {len(files):,} images: {'; '.join(skipped[:5])}{more}",
            stacklevel=2,
        )
    return replace(
        dataset.take(np.array([row in encoded for row in done])),
        signatures=np.array([found.signature for found in encoded.values()]),
        source={"encoder": encoder.record},
        skipped=skipped,
    )


class _Prepared(NamedTuple):
    """An image that is ready for the network, and any key to keep its signature under."""

    row: int
    image: Tensor
    blank: bool
    key: bytes | None


class _Job:
    """One process's work. ``done`` has each finished row's signature, or why it was left out."""

    def __init__(
        self,
        files: list[str],
        boxes: list[Box],
        encoder: Encoder,
        cache: Cache | None,
        skip_damaged: bool,
        task: Task,
    ) -> None:
        self._files, self._boxes, self._encoder, self._cache = files, boxes, encoder, cache
        self._skip_damaged, self._task = skip_damaged, task
        self._earlier = cache.of_version_1(files, boxes) if cache else {}
        self.done: dict[int, Encoded | str] = {}

    def do(self, rows: list[int], run: Runner, pool: Executor, count: int) -> None:
        """The pool's ``count`` threads decode, and if the network can be shared, they run it."""

        def encode(batch: list[_Prepared]) -> Iterator[tuple[_Prepared, Array]]:
            return zip(batch, run([prepared.image for prepared in batch]), strict=True)

        waiting = self._waiting(rows, pool)
        batches = iter(lambda: list(islice(waiting, run.batch)), [])
        for pairs in in_order(pool, encode, batches, 2 * count if run.is_shared else 0):
            for (row, _, blank, key), signature in pairs:
                if not np.isfinite(signature).all():
                    raise ValueError(
                        f"{self._files[row]}: the encoder gave NaN or infinite values "
                        "for this image"
                    )
                self._finish(row, encoded := Encoded(signature, blank))
                if self._cache and key:
                    self._cache.add(key, encoded)

    def _waiting(self, rows: list[int], pool: Executor) -> Iterator[_Prepared]:
        """The images that need the network. The others are finished on the way."""
        for row, found in zip(rows, in_order(pool, self._opened, rows, _CHUNK), strict=True):
            if row == rows[0] and isinstance(found, str) and found.endswith("no such image"):
                _refuse_if_all_missing(self._files)
            if isinstance(found, _Prepared):
                yield found
            elif isinstance(found, str) and not self._skip_damaged:
                raise ValueError(f"{found}; {argument('skip_damaged', True)} leaves such files out")
            else:
                self._finish(row, found)

    def _finish(self, row: int, found: Encoded | str) -> None:
        self.done[row] = found
        self._task.advance()

    def _opened(self, row: int) -> _Prepared | Encoded | str:
        file, box, key = self._files[row], self._boxes[row], None
        if self._cache and (key := key_of(file, box)) in self._cache.known:
            return self._cache.known[key]
        if row in self._earlier:
            return self._earlier[row]
        try:
            image = _loaded(file, box, self._encoder.record.get(reduction.KEY))
        except ValueError as error:
            return str(error)
        if key and key != key_of(file, box):  # it was being written
            key = None
        prepared = torch.as_tensor(self._encoder.prepare(image))
        return _Prepared(row, prepared, _is_blank(image, file), key)


def _refuse_if_all_missing(files: list[str]) -> None:
    if len(files) > 1 and not any(Path(file).exists() for file in files):
        raise ValueError(
            f"{files[0]}: no such image, and none of the other {len(files) - 1:,} is there either; "
            "a table's paths must start from its own folder, or from the current one"
        )


def _is_blank(image: Image.Image, file: str) -> bool:
    """Whether it is a white drawing on a transparent ground."""
    corner: Any = image.getpixel((0, 0))
    if min(corner) < _WHITE or np.min(image.getextrema()) < _WHITE:
        return False
    return is_transparent(file)


def _loaded(file: str, box: Box, side: int | None) -> Image.Image:
    if box is None or np.isnan(box).any():
        return load_image(file, side)
    image = load_image(file)  # a box can be small, and is measured in the full image
    left, top, right, bottom = np.clip(box, 0, image.size * 2).astype(int).tolist()
    if left >= right or top >= bottom:
        raise ValueError(f"{file}: its box is empty, or outside the image")
    return image.crop((left, top, right, bottom))
