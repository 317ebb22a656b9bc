"""faiss's approximate indexes, with its errors put in a line."""

import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch._runtime.progress import Task
from mxl_torch.retrieval.search.backends import import_faiss

# faiss asks for 39 training rows to each inverted list.
_TRAINING_ROWS, _ROWS_PER_LIST = 200_000, 50
_REFINING = "k_factor_rf=16"
ALL_AT_ONCE = re.compile("NSG|NNDescent")  # graphs that take no items later
_ON_DISK = b"ilod"


@contextmanager
def explained(doing: str) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        reason = re.sub(
            r"^.* at \S+:\d+: (Error: '.*?' failed: )?", "", str(error), flags=re.DOTALL
        )
        raise ValueError(f"faiss cannot {doing}: {reason}") from error


def trained(shape: tuple[int, int], factory: str, points_of: Callable[[Array], Array]) -> Any:
    """An empty index, which is trained on the points of some rows."""
    count, width = shape
    with explained(f"build {factory!r} on {count:,} items of {width} dimensions"):
        index = _empty(width, factory)
        if not index.is_trained:
            lists = max(map(int, re.findall(r"IVF(\d+)", factory)), default=0)
            enough = max(_TRAINING_ROWS, _ROWS_PER_LIST * lists)
            task = Task("training the index", 1, share=0.3, slow=count >= enough)
            index.train(points_of(np.random.default_rng(0).permutation(count)[:enough]))
            task.advance()
    _widen(index, "nprobe=16", "efSearch=64", _REFINING)
    return index


def _empty(width: int, factory: str) -> Any:
    """faiss would put a last refining stage before the scaling, and so undo that."""
    faiss = import_faiss()
    first, _, rest = factory.replace(" ", "").partition(",")
    if first == "L2norm" and re.search("RFlat|Refine", rest):
        scaling = faiss.NormalizationTransform(width)
        return faiss.IndexPreTransform(scaling, faiss.index_factory(width, rest))
    return faiss.index_factory(width, factory)


def _widen(index: Any, *settings: str) -> None:
    """Search more widely than faiss's very narrow defaults."""
    space = import_faiss().ParameterSpace()
    for setting in settings:
        with suppress(RuntimeError):  # this kind of index has no such parameter
            space.set_index_parameters(index, setting)


def core(index: Any) -> Any:
    """The index behind any transforms."""
    faiss = import_faiss()
    index = faiss.downcast_index(index)
    return core(index.index) if isinstance(index, faiss.IndexPreTransform) else index


def transformed(index: Any, points: Array) -> Array:
    """Points as they reach the `core`."""
    faiss = import_faiss()
    if not isinstance(index := faiss.downcast_index(index), faiss.IndexPreTransform):
        return points
    for number in range(index.chain.size()):
        points = index.chain.at(number).apply(points)
    return transformed(index.index, points)


def untransformed(index: Any, points: Array) -> Array | None:
    """Points that would reach the `core` as these, if faiss can tell."""
    faiss = import_faiss()
    if not isinstance(index := faiss.downcast_index(index), faiss.IndexPreTransform):
        return points
    with suppress(RuntimeError):
        found = points
        for number in reversed(range(index.chain.size())):
            found = index.chain.at(number).reverse_transform(found)
        # faiss takes a whitening that was read from a file for a rotation, and undoes it wrongly.
        if np.linalg.norm(transformed(index, found) - points) <= 0.5 * np.linalg.norm(points):
            return found
    return None


def is_graph(index: Any) -> bool:
    """Whether its searches walk from item to item."""
    faiss, index = import_faiss(), core(index)
    if isinstance(index, faiss.IndexRefine | faiss.IndexIDMap):
        return is_graph(index.base_index if isinstance(index, faiss.IndexRefine) else index.index)
    return isinstance(index, faiss.IndexHNSW | faiss.IndexNSG | faiss.IndexNNDescent)


def add(index: Any, points: Array, keys: Array) -> None:
    """Add points under these numbers. For most kinds, they have to count on from ``ntotal``."""
    faiss = import_faiss()
    with explained("add to this kind of index"):
        if isinstance(core(index), faiss.IndexIVF | faiss.IndexIDMap):
            index.add_with_ids(points, keys)
        else:
            index.add(points)


def emptied(index: Any) -> Any:
    """A copy that is trained alike, and has no items."""
    fresh = from_bytes(to_bytes(index))
    fresh.reset()
    return fresh


def to_bytes(index: Any) -> Array:
    with explained("save this kind of index"):
        return import_faiss().serialize_index(index)


def from_bytes(saved: Array) -> Any:
    """The index, unless it would make faiss open another file."""
    faiss, stream, refused = import_faiss(), io.BytesIO(saved.data), []

    def read(size: int) -> bytes:
        # Each part starts with four letters, which are read by themselves.
        if (block := stream.read(size)) == _ON_DISK:
            refused.append(block)
        return b"" if refused else block

    try:
        with explained("read the index"):
            index = faiss.read_index(faiss.PyCallbackIOReader(read))
    except ValueError as error:
        if refused:
            raise ValueError("the index keeps its lists in another file, and is refused") from error
        raise
    if isinstance(inner := core(index), faiss.IndexRefine) and inner.k_factor == 1:
        _widen(index, _REFINING)  # faiss's default, under which refining changes nothing
    return index
