"""Running an encoder over many images: in parallel, shared between processes, and resumably."""

import hashlib
import itertools
import json
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from tqdm import tqdm

from mxl_torch.arguments import argument
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.images.encoders import Encoder
from mxl_torch.data.images.files import load_image
from mxl_torch.inputs import Array, to_numpy
from mxl_torch.processes import Team
from mxl_torch.storage import read_container, write_container

FORMAT_VERSION = 1
_BATCH, _CHUNK = 32, 128
# A chunk's signatures, and for each of its files "" or why it was left out.
_Chunk = tuple[Array, list[str]]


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
    starts = range(0, len(files), _CHUNK)[team.rank :: team.size]
    done: dict[int, _Chunk] = {}
    total = sum(len(files[start : start + _CHUNK]) for start in starts)
    with (
        ThreadPoolExecutor(max(2, torch.get_num_threads())) as pool,
        _evaluating(encoder, device),
        tqdm(
            total=total,
            desc="encoding",
            unit="image",
            disable=not (progress and team.leads),
            leave=False,
        ) as bar,
    ):
        identity = _identity(encoder, device) if cache else ""
        for start in starts:
            chunk = files[start : start + _CHUNK]
            saved = cache and cache / f"{_fingerprint(chunk, identity)}.safetensors"
            if saved and saved.exists():
                arrays, header = read_container(saved, "chunk", FORMAT_VERSION)
                signatures, faults = arrays["signatures"], header["faults"]
            else:
                signatures, faults = _encode(chunk, encoder, device, pool)
                if saved:
                    saved.parent.mkdir(exist_ok=True)
                    write_container(
                        saved,
                        "chunk",
                        FORMAT_VERSION,
                        {"signatures": signatures},
                        {"faults": faults},
                    )
            if any(faults) and not skip_damaged:
                raise ValueError(
                    f"{next(filter(None, faults))}; "
                    f"{argument('skip_damaged', True)} leaves such files out"
                )
            done[start] = signatures, faults
            bar.update(len(chunk))

    chunks = [
        chunk
        for _, chunk in sorted(item for theirs in team.gather(done) for item in theirs.items())
    ]
    faults = [fault for _, found in chunks for fault in found]
    skipped = tuple(filter(None, faults))
    if len(skipped) == len(faults):
        raise ValueError(f"no image could be read; the first is {skipped[0]}")
    if skipped:
        more = f"; and {len(skipped) - 5:,} more" * (len(skipped) > 5)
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


@contextmanager
def _evaluating(encoder: Encoder, device: torch.device) -> Iterator[None]:
    """Put a module on the device in evaluation mode, and afterwards back as it was."""
    network = encoder.network if isinstance(encoder.network, nn.Module) else nn.Identity()
    modes = {module: module.training for module in network.modules()}
    home = next((parameter.device for parameter in network.parameters()), device)
    try:
        network.to(device).eval()
        with torch.no_grad():
            yield
    finally:
        network.to(home)
        for module, training in modes.items():
            module.training = training


def _identity(encoder: Encoder, device: torch.device) -> str:
    """The encoder's record and, as a name says little about code, what that makes of one image."""
    identity = json.dumps(encoder.record)
    if encoder.record.get("custom"):
        image = encoder.prepare(Image.radial_gradient("L").convert("RGB"))
        identity += _signatures(encoder, torch.stack([image, image]).to(device)).tobytes().hex()
    return identity


def _fingerprint(files: list[str], identity: str) -> str:
    """A name that changes with the encoder or with any of the files."""
    stamps = []
    for file in files:
        with suppress(OSError):  # a missing file is reported when it is decoded
            status = Path(file).stat()
            stamps.append((status.st_size, status.st_mtime_ns))
    return hashlib.sha256(json.dumps([identity, files, stamps]).encode()).hexdigest()[:32]


def _encode(files: list[str], encoder: Encoder, device: torch.device, pool: Executor) -> _Chunk:
    def prepare(file: str) -> Tensor | str:
        try:
            image = load_image(file)
        except ValueError as error:
            return str(error)
        return encoder.prepare(image)

    prepared, rows, faults = pool.map(prepare, files), [], []
    while batch := list(itertools.islice(prepared, _BATCH)):
        faults += [item if isinstance(item, str) else "" for item in batch]
        if images := [item for item in batch if not isinstance(item, str)]:
            rows.append(_signatures(encoder, torch.stack(images).to(device)))
    signatures = np.concatenate(rows) if rows else np.empty((0, 0), np.float32)
    good = [file for file, fault in zip(files, faults, strict=True) if not fault]
    if (bad := np.flatnonzero(~np.isfinite(signatures).all(1))).size:
        raise ValueError(f"{good[bad[0]]}: the encoder gave NaN or infinite values for this image")
    return signatures, faults


def _signatures(encoder: Encoder, images: Tensor) -> Array:
    try:
        output = encoder.network(images)
    except RuntimeError as error:
        raise ValueError(
            f"the encoder failed on images of shape {tuple(images.shape)}: {error}"
        ) from error
    if not isinstance(output, Tensor | np.ndarray) or output.shape[:1] != images.shape[:1]:
        found = (
            f"shape {tuple(output.shape)}" if hasattr(output, "shape") else type(output).__name__
        )
        raise ValueError(
            f"the encoder must give a row for each image, but for {len(images)} it gave {found}"
        )
    return to_numpy(output).reshape(len(images), -1).astype(np.float32)
