"""Running an encoder over many images: in parallel, shared between processes, and resumably."""

import hashlib
import itertools
import json
import warnings
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from mxl_torch._inputs.arrays import Array
from mxl_torch._runtime.arguments import argument
from mxl_torch._runtime.outputs import check_not_output
from mxl_torch._runtime.processes import Team
from mxl_torch._runtime.progress import Task, showing
from mxl_torch._runtime.storage import read_container, write_container
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.images import reduction
from mxl_torch.data.images.decoding import is_transparent, load_image, quietly
from mxl_torch.data.images.models.interface import Encoder
from mxl_torch.data.images.running import Runner, evaluating

FORMAT_VERSION = 1
_BATCH, _CHUNK, _WHITE = 32, 128, 240
# A chunk's signatures, and for each of its files "" or why it was left out.
_Chunk = tuple[Array, list[str]]
_Box = list[float] | None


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
    """The dataset with its images' signatures. Finished chunks are kept in the folder ``cache``."""
    assert dataset.files is not None
    files = dataset.files.tolist()
    check_not_output(files)
    boxes = [None] * len(files) if dataset._boxes is None else dataset._boxes.tolist()
    starts = range(0, len(files), _CHUNK)[team.rank :: team.size]
    done: dict[int, _Chunk] = {}
    blank: list[str] = []
    total = sum(len(files[start : start + _CHUNK]) for start in starts)
    with (
        ThreadPoolExecutor(max(2, torch.get_num_threads())) as pool,
        quietly(),
        evaluating(encoder.network, device) as run,
        showing(progress and team.leads),
    ):
        task = Task("encoding", total, "images", slow=True)
        identity = _identity(encoder, run) if cache else ""
        for start in starts:
            chunk = files[start : start + _CHUNK]
            crops = boxes[start : start + _CHUNK]
            cut = str(crops) if any(crops) else ""
            saved = cache and cache / f"{_fingerprint(chunk, identity + cut)}.safetensors"
            if saved and saved.exists():
                arrays, header = read_container(saved, "chunk", FORMAT_VERSION)
                signatures, faults = arrays["signatures"], header["faults"]
            else:
                signatures, faults = _encode(chunk, crops, encoder, run, pool, blank)
                if saved:
                    saved.parent.mkdir(exist_ok=True)
                    write_container(
                        saved,
                        "chunk",
                        FORMAT_VERSION,
                        {"signatures": signatures},
                        {"faults": faults},
                    )
            if len(faults) > 1 and all(fault.endswith("no such image") for fault in faults):
                _refuse_if_all_missing(files)
            if any(faults) and not skip_damaged:
                raise ValueError(
                    f"{next(filter(None, faults))}; "
                    f"{argument('skip_damaged', True)} leaves such files out"
                )
            done[start] = signatures, faults
            task.advance(len(chunk))

    chunks = [
        chunk
        for _, chunk in sorted(item for theirs in team.gather(done) for item in theirs.items())
    ]
    faults = [fault for _, found in chunks for fault in found]
    skipped = tuple(filter(None, faults))
    if len(skipped) == len(faults):
        raise ValueError(f"no image could be read; the first is {skipped[0]}")
    if blank := [file for theirs in team.gather(blank) for file in theirs]:
        warnings.warn(
            f"{len(blank):,} images, such as {min(blank)}, are blank on the white ground that "
            "transparent areas get, so their signatures are alike; put them on another ground",
            stacklevel=2,
        )
    if skipped:
        more = f"; and {len(skipped) - 5:,} more" if len(skipped) > 5 else ""
        warnings.warn(
            f"skipped {len(skipped):,} of {len(faults):,} images: {'; '.join(skipped[:5])}{more}",
            stacklevel=2,
        )
    return replace(
        dataset.take(np.array(faults) == ""),
        signatures=np.concatenate([rows for rows, _ in chunks if len(rows)]),
        source={"encoder": encoder.record},
        skipped=skipped,
    )


def _refuse_if_all_missing(files: list[str]) -> None:
    if not any(Path(file).exists() for file in files):
        raise ValueError(
            f"{files[0]}: no such image, and none of the other {len(files) - 1:,} is there either; "
            "a table's paths must start from its own folder, or from the current one"
        )


def _identity(encoder: Encoder, run: Runner) -> str:
    """The encoder's record and, as a name says little about code, what that makes of one image."""
    identity = json.dumps(encoder.record)
    if encoder.record.get("custom"):
        image = encoder.prepare(Image.radial_gradient("L").convert("RGB"))
        identity += run([image, image]).tobytes().hex()
    return identity


def _fingerprint(files: list[str], identity: str) -> str:
    """A name that changes with the encoder or with any of the files."""
    stamps = []
    for file in files:
        with suppress(OSError):  # a missing file is reported when it is decoded
            status = Path(file).stat()
            stamps.append((status.st_size, status.st_mtime_ns))
    return hashlib.sha256(json.dumps([identity, files, stamps]).encode()).hexdigest()[:32]


def _encode(
    files: list[str],
    boxes: list[_Box],
    encoder: Encoder,
    run: Runner,
    pool: Executor,
    blank: list[str],
) -> _Chunk:
    """Files that show nothing are added to ``blank``."""

    def prepare(file: str, box: _Box) -> Tensor | str:
        try:
            image = _loaded(file, box, encoder.record.get(reduction.KEY))
        except ValueError as error:
            return str(error)
        if _is_blank(image, file):
            blank.append(file)
        return torch.as_tensor(encoder.prepare(image))

    prepared, rows, faults = pool.map(prepare, files, boxes), [], []
    while batch := list(itertools.islice(prepared, _BATCH)):
        faults += [item if isinstance(item, str) else "" for item in batch]
        if images := [item for item in batch if not isinstance(item, str)]:
            rows.append(run(images))
    signatures = np.concatenate(rows) if rows else np.empty((0, 0), np.float32)
    good = [file for file, fault in zip(files, faults, strict=True) if not fault]
    if (bad := np.flatnonzero(~np.isfinite(signatures).all(1))).size:
        raise ValueError(f"{good[bad[0]]}: the encoder gave NaN or infinite values for this image")
    return signatures, faults


def _is_blank(image: Image.Image, file: str) -> bool:
    """Whether it is a white drawing on a transparent ground."""
    corner: Any = image.getpixel((0, 0))
    if min(corner) < _WHITE or np.min(image.getextrema()) < _WHITE:
        return False
    return is_transparent(file)


def _loaded(file: str, box: _Box, side: int | None) -> Image.Image:
    if box is None or np.isnan(box).any():
        return load_image(file, side)
    image = load_image(file)  # a box can be small, and is measured in the full image
    left, top, right, bottom = np.clip(box, 0, image.size * 2).astype(int).tolist()
    if left >= right or top >= bottom:
        raise ValueError(f"{file}: its box is empty, or outside the image")
    return image.crop((left, top, right, bottom))
