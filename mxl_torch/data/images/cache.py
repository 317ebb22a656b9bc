"""A folder of what a network has made already, so that an image meets it only once.

An entry is found by the very pixels that enter the network, and by the network's weights and
behaviour. So neither a changed file nor changed preprocessing can be served an old result.
"""

import hashlib
import json
import os
import tempfile
import time
import warnings
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np
import platformdirs
import torch
from PIL import Image
from torch import Tensor

from mxl_torch._inputs.arrays import Array
from mxl_torch._runtime.storage import PathLike, container, read_container
from mxl_torch.data.images import reduction
from mxl_torch.data.images.inspecting import settings_of, source_of
from mxl_torch.data.images.models.interface import Encoder, fixed_picture
from mxl_torch.data.images.running import Runner

FORMAT_VERSION = 3
MOST_BYTES = 3 * 10**9  # on each shelf
_BLOCK = 4096  # a file takes whole blocks of its disk


def cache_folder(cache: PathLike | bool | None) -> Path | None:
    """The folder that a caller means. True is the user's own."""
    if isinstance(cache, bool | None):
        return platformdirs.user_cache_path("mxl-torch", appauthor=False) if cache else None
    if (folder := Path(cache)).exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder}: is a file, and a cache must be a folder")
    return folder


class Cache:
    """One encoder's view of a folder. Tokens are large, so they cannot push signatures out."""

    def __init__(self, folder: Path, encoder: Encoder, run: Runner) -> None:
        record = encoder.record | dict.fromkeys([reduction.KEY, "weights"])
        behaviour = _behaviour(encoder, run) if record.get("custom") else None
        self._identity = json.dumps([FORMAT_VERSION, record, encoder.tensors, behaviour]).encode()
        self.signatures, self.tokens = Shelf(folder / "signatures"), Shelf(folder / "tokens")

    def key_of(self, image: Tensor) -> str:
        """The name of a prepared image's entries."""
        digest = hashlib.sha256(self._identity + f"{image.shape} {image.dtype}".encode())
        digest.update(image.cpu().contiguous().view(-1).view(torch.uint8).numpy().data)
        return digest.hexdigest()[:40]


def _behaviour(encoder: Encoder, run: Runner) -> list[object]:
    """For the user's own code: its file, its settings, and what it makes of three pictures."""
    noise = np.random.default_rng(0).integers(256, size=(700, 500, 3), dtype=np.uint8)
    pictures = fixed_picture(), Image.fromarray(noise), Image.radial_gradient("L").convert("RGB")
    before = settings_of(encoder.network)
    rows = [run([torch.as_tensor(encoder.prepare(one))] * 2).tobytes().hex() for one in pictures]
    # What changes as it runs is a count, and no setting.
    steady = [pair for pair in settings_of(encoder.network).items() if pair in before.items()]
    return [source_of(encoder.network), steady, rows]


class Shelf:
    """A folder of entries, within a bound, that only its owner can read.

    Those that were used longest ago make room, but none that this run has used. Processes can share
    it, as an entry appears whole. An entry that cannot be read or written is just missed.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._opened, self._used, self._failed = folder, time.time(), 0, False

    def get(self, key: str) -> dict[str, Array] | None:
        path, arrays = self._folder / f"{key}.entry", None
        with suppress(OSError, ValueError):
            arrays = read_container(path, "entry", FORMAT_VERSION)[0]
            os.utime(path)
        return arrays

    def put(self, key: str, arrays: dict[str, Array]) -> None:
        if self._failed:
            return
        content = container("entry", FORMAT_VERSION, arrays, {})
        try:
            if self._make_room(_on_disk(len(content))):
                self._write(self._folder / f"{key}.entry", content)
        except OSError as error:
            self._failed = True
            warnings.warn(
                f"the cache {self._folder.parent} cannot be written ({error.strerror}), "
                "so these images will have to be encoded again next time",
                stacklevel=1,
            )

    def _write(self, path: Path, content: bytes) -> None:
        # With the suffix of an entry, what a killed process leaves is cleared out in its turn.
        handle, name = tempfile.mkstemp(".entry", dir=self._folder)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(content)
            Path(name).replace(path)
        finally:
            Path(name).unlink(missing_ok=True)

    @cached_property
    def _earlier(self) -> list[tuple[float, int, Path]]:
        """When each entry was used, its size and its path, from the latest."""
        for folder in (self._folder.parent, self._folder):
            folder.mkdir(0o700, parents=True, exist_ok=True)
        entries = []
        for path in self._folder.glob("*.entry"):
            with suppress(FileNotFoundError):
                entries.append(((state := path.stat()).st_mtime, _on_disk(state.st_size), path))
        self._used += sum(size for _, size, _ in entries)
        return sorted(entries, reverse=True)

    def _make_room(self, size: int) -> bool:
        while self._earlier and self._used + size > MOST_BYTES:
            _, freed, path = self._earlier.pop()
            with suppress(FileNotFoundError):
                if path.stat().st_mtime < self._opened:
                    path.unlink()
                    self._used -= freed
        if has_room := self._used + size <= MOST_BYTES:
            self._used += size
        return has_room


def _on_disk(size: int) -> int:
    return -(-size // _BLOCK) * _BLOCK
