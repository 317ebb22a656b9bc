"""Running an encoder over many images: in parallel, shared between processes, and resumably."""

from collections.abc import Collection, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mxl_torch._inputs.arrays import Array
from mxl_torch._runtime.arguments import argument
from mxl_torch._runtime.outputs import check_not_output
from mxl_torch._runtime.processes import Team
from mxl_torch._runtime.progress import Task
from mxl_torch._runtime.threads import in_order, workers
from mxl_torch.data.images import reduction
from mxl_torch.data.images.cache import Cache
from mxl_torch.data.images.decoding import load_image, load_part, quietly
from mxl_torch.data.images.models.interface import Encoder
from mxl_torch.data.images.running import Runner, evaluating
from mxl_torch.data.images.tuning.last_block import LastBlock, Tail
from mxl_torch.data.images.tuning.tuned import Tuning

# Processes take turns at so many images, and so many are decoded before the network needs them.
_CHUNK = 128
_MOST_WORKERS = 8  # that run a network; more would wait for Python's lock


class Photo(NamedTuple):
    """An image file, and any left, top, right and bottom of the part to encode."""

    file: str
    box: tuple[float, ...] | None


class Passed(NamedTuple):
    """What the frozen network made of an image: its signature, and the last block's tokens."""

    signature: Array
    tokens: Array


@dataclass(eq=False)
class Encoding:
    """Where a dataset's images are encoded, any encoder that is loaded, and the tokens ``held``."""

    device: torch.device
    cache: Path | None = None
    encoder: Encoder | None = None
    held: dict[Photo, Passed] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle or a deep copy has None in its place, since all of it can be made again."""
        return type(None), ()

    def signatures(
        self,
        photos: list[Photo],
        team: Team,
        tuning: Tuning | None = None,
        hold: Collection[Photo] = (),
        skip_damaged: bool = False,
    ) -> list[Array | str]:
        """Each photo's signature, or why it was skipped. Some photos' tokens are then held."""
        assert self.encoder
        check_not_output(photo.file for photo in photos)
        turns = [row // _CHUNK % team.size for row in range(len(photos))]
        rows = [row for row, turn in enumerate(turns) if turn == team.rank]
        block = self.encoder.last_block if tuning or hold else None
        tail = tuned_tail(self.encoder, tuning).to(self.device) if tuning else None
        with quietly(), evaluating(self.encoder, self.device) as run, ExitStack() as stack:
            if block:
                stack.enter_context(block.listening())
            cache = Cache(self.cache, self.encoder, run) if self.cache else None
            cores = torch.get_num_threads()
            count = min(cores, _MOST_WORKERS) if run.is_shared else max(2, cores)
            job = _Job(self, photos, run, cache, block, tail, tuning or "", set(hold), skip_damaged)
            job.do(rows, stack.enter_context(workers(count)), count)
        # A piece at a time, since what processes send each other is copied several times.
        for start in range(0, len(photos), _CHUNK) if hold and team.size > 1 else ():
            own = photos[start : start + _CHUNK] if turns[start] == team.rank else []
            for theirs in team.gather({one: self.held[one] for one in own if one in self.held}):
                self.held |= theirs
        done = {row: found for theirs in team.gather(job.done) for row, found in theirs.items()}
        return [done[row] for row in range(len(photos))]


def tuned_tail(encoder: Encoder, tuning: str) -> Tail:
    """The encoder from its last block on, with the tuned weights."""
    if not isinstance(tuning, Tuning):
        raise ValueError(
            "these signatures come from a tuned encoder, whose weights only its metric has; "
            f"give that with {argument('like', flag='--metric')}"
        )
    if not encoder.last_block:
        raise ValueError("the encoder's last block was tuned, and can no longer be found in it")
    return tuning.applied(encoder.last_block.tail)


@dataclass(frozen=True)
class _Waiting:
    """A row that needs the network for its ``image``, or has ``passed`` it and needs the tail."""

    row: int
    key: str = ""
    image: Tensor | None = None
    passed: Passed | None = None


@dataclass(frozen=True)
class _Job:
    """One process's work. ``done`` has each finished row's signature, or why it was left out."""

    encoding: Encoding
    photos: list[Photo]
    run: Runner
    cache: Cache | None
    block: LastBlock | None
    tail: Tail | None
    tuning: str
    hold: set[Photo]
    skip_damaged: bool
    done: dict[int, Array | str] = field(default_factory=dict)

    def do(self, rows: list[int], pool: Executor, count: int) -> None:
        """The pool's ``count`` threads decode, and if the network can be shared, they run it."""
        task = Task("encoding", len(rows), "images", slow=True)
        waiting = self._waiting(rows, pool, task)
        batches = iter(lambda: list(islice(waiting, self.run.batch)), [])
        for pairs in in_order(pool, self._encoded, batches, 2 * count if self.run.is_shared else 0):
            for one, signature in pairs:
                self._finish(one, signature)
                task.advance()

    def _waiting(self, rows: list[int], pool: Executor, task: Task) -> Iterator[_Waiting]:
        """The rows that need work. The others are finished on the way."""
        for row, found in zip(rows, in_order(pool, self._opened, rows, _CHUNK), strict=True):
            if row == rows[0] and isinstance(found, str) and found.endswith("no such image"):
                _refuse_if_all_missing([photo.file for photo in self.photos])
            if isinstance(found, _Waiting):
                yield found
            elif isinstance(found, str) and not self.skip_damaged:
                raise ValueError(f"{found}; {argument('skip_damaged', True)} leaves such files out")
            else:
                self.done[row] = found
                task.advance()

    def _opened(self, row: int) -> _Waiting | Array | str:
        (file, box), encoder = (photo := self.photos[row]), self.encoding.encoder
        assert encoder
        if passed := self.encoding.held.get(photo):
            return _Waiting(row, passed=passed)
        try:
            side = encoder.record.get(reduction.KEY)
            viewed = load_part(file, box) if box else load_image(file, side)
        except ValueError as error:
            return str(error)
        image = torch.as_tensor(encoder.prepare(viewed))
        if not self.cache:
            return _Waiting(row, image=image)
        key = self.cache.key_of(image)
        if photo not in self.hold and (entry := self.cache.signatures.get(key + self.tuning)):
            return entry["signature"]
        if self.block and (entry := self.cache.tokens.get(f"{key}-{self.block.name}")):
            return _Waiting(row, key, passed=Passed(**entry))
        return _Waiting(row, key, image)

    def _encoded(self, batch: list[_Waiting]) -> list[tuple[_Waiting, Array]]:
        if images := [one.image for one in batch if one.image is not None]:
            signatures = self.run(images)
            tokens = self.block.heard().cpu().numpy() if self.block else signatures[:, :0]
            made = map(Passed, signatures, map(np.array, tokens))
            batch = [one if one.passed else replace(one, passed=next(made)) for one in batch]
        passed = [one.passed for one in batch if one.passed]
        signatures = np.stack([one.signature for one in passed])
        if self.tail:
            signatures = np.c_[signatures, self.tail.signatures([one.tokens for one in passed])]
        return list(zip(batch, signatures, strict=True))

    def _finish(self, one: _Waiting, signature: Array) -> None:
        assert one.passed
        photo, self.done[one.row] = self.photos[one.row], signature
        if not np.isfinite(signature).all():
            raise ValueError(
                f"{photo.file}: the encoder gave NaN or infinite values for this image"
            )
        if photo in self.hold:
            self.encoding.held[photo] = one.passed
        is_new = one.image is not None
        if self.cache and one.key and (is_new or photo not in self.hold):
            self.cache.signatures.put(one.key + self.tuning, {"signature": signature})
        if self.cache and self.block and is_new:
            self.cache.tokens.put(f"{one.key}-{self.block.name}", one.passed._asdict())


def _refuse_if_all_missing(files: list[str]) -> None:
    if len(files) > 1 and not any(Path(file).exists() for file in files):
        raise ValueError(
            f"{files[0]}: no such image, and none of the other {len(files) - 1:,} is there either; "
            "a table's paths must start from its own folder, or from the current one"
        )
