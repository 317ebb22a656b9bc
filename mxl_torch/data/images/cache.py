"""A folder of signatures that are already made, so that an image meets a network only once.

A signature is found by the bytes of its file, and by the encoder. Neither a file's name nor its
date counts, so a moved image is found and a changed one is not.
"""

import hashlib
import json
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from mxl_torch._inputs.arrays import Array
from mxl_torch._runtime.storage import read_container, write_container
from mxl_torch.data.images.inspecting import code_of, modules_of
from mxl_torch.data.images.models.interface import Encoder, fixed_picture, weights_hash
from mxl_torch.data.images.running import Runner

FORMAT_VERSION = 2
_CHUNK = 128  # images to a file
Box = list[float] | None


class Encoded(NamedTuple):
    signature: Array
    blank: bool


def key_of(file: str, box: Box) -> bytes | None:
    """A hash of a file's bytes and of the part that is cut from it, if it can be read."""
    with suppress(OSError, ValueError), Path(file).open("rb") as stream:
        return hashlib.file_digest(stream, lambda: hashlib.sha256(f"{box}\n".encode())).digest()
    return None


class Cache:
    """One encoder's share of a folder. Processes can use it at once, as no file is ever changed."""

    def __init__(self, folder: Path, encoder: Encoder, run: Runner) -> None:
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(f"{folder}: is a file, and a cache must be a folder")
        self._folder, self._identity = folder, json.dumps(encoder.record)
        behaviour = ""
        if encoder.record.get("custom"):  # a name says little about code
            grey = encoder.prepare(Image.radial_gradient("L").convert("RGB"))
            self._identity += run([grey, grey]).tobytes().hex()
            behaviour = _behaviour(encoder, run)
        self._name = _hash([FORMAT_VERSION, self._identity, behaviour])
        self._new: dict[bytes, Encoded] = {}
        self.known = dict(self._read())

    def _read(self) -> Iterator[tuple[bytes, Encoded]]:
        for path in self._folder.glob(f"{self._name}-*.chunk"):
            try:
                arrays, _ = read_container(path, "chunk", FORMAT_VERSION)
            except ValueError as error:
                warnings.warn(f"{error}; its images are encoded again", stacklevel=2)
                with suppress(OSError):
                    path.unlink()
                continue
            encoded = map(Encoded, arrays["signatures"], arrays["blank"])
            yield from zip(map(bytes, arrays["keys"]), encoded, strict=True)

    def add(self, key: bytes, encoded: Encoded) -> None:
        self._new[key] = encoded
        if len(self._new) >= _CHUNK:
            self.flush()

    def flush(self) -> None:
        """Write what was added."""
        new, self._new = self._new, {}
        if not new:
            return
        keys = np.frombuffer(b"".join(new), np.uint8).reshape(len(new), -1)
        signatures, blank = map(np.array, zip(*new.values(), strict=True))
        self._folder.mkdir(parents=True, exist_ok=True)
        path = self._folder / f"{self._name}-{_hash(keys.tobytes().hex())}.chunk"
        arrays = {"keys": keys, "signatures": signatures, "blank": blank}
        write_container(path, "chunk", FORMAT_VERSION, arrays, {})

    def of_version_1(self, files: list[str], boxes: list[Box]) -> dict[int, Encoded]:
        """By row, what an earlier release left. It knew 128 files by their names and dates."""
        found: dict[int, Encoded] = {}
        for start in range(0, len(files), 128) if any(self._folder.glob("*.safetensors")) else ():
            names, crops = files[start : start + 128], boxes[start : start + 128]
            states = (Path(name).stat() for name in names if Path(name).exists())
            stamps = [(state.st_size, state.st_mtime_ns) for state in states]
            mark = _hash([self._identity + (str(crops) if any(crops) else ""), names, stamps])
            if (path := self._folder / f"{mark}.safetensors").exists():
                arrays, header = read_container(path, "chunk", 1)
                rows = [row for row, fault in enumerate(header["faults"], start) if not fault]
                encoded = (Encoded(signature, False) for signature in arrays["signatures"])
                found.update(zip(rows, encoded, strict=True))
        return found


def _hash(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:32]


def _behaviour(encoder: Encoder, run: Runner) -> str:
    """Some code, the weights that it can be seen to use, and what it makes of two pictures."""
    noise = np.random.default_rng(0).integers(256, size=(700, 500, 3), dtype=np.uint8)
    rows = [run([encoder.prepare(p)] * 2) for p in (fixed_picture(), Image.fromarray(noise))]
    weights = [weights_hash(module) for module in modules_of(encoder.network)]
    code = code_of(encoder.builder, encoder.prepare, encoder.network)
    return _hash([code, weights, [row.tobytes().hex() for row in rows]])
