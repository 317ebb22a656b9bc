"""faiss's approximate indexes, with its errors put in a line."""

import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows
from mxl_torch._runtime.progress import Task
from mxl_torch.retrieval.duplicates.equal_rows import row_hashes
from mxl_torch.retrieval.search.backends import import_faiss

# faiss asks for 39 training rows to each inverted list.
_TRAINING_ROWS, _ROWS_PER_LIST = 200_000, 50
_REFINING = "k_factor_rf=16"
# These graphs are built once, and take no items later.
_ALL_AT_ONCE = re.compile("NSG|NNDescent")
_GRAPH, _MANY_EQUAL = re.compile("(?<!_)(HNSW|NSG|NNDescent)"), 16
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


def build(
    shape: tuple[int, int],
    factory: str,
    points_of: Callable[[Array], Array],
    blocks: Iterable[tuple[slice, Array]],
) -> Any:
    """An index that is trained on the points of some rows, and filled from the blocks."""
    count, width = shape
    with explained(f"build {factory!r} on {count:,} items of {width} dimensions"):
        index = _empty(width, factory)
        if not index.is_trained:
            lists = max(map(int, re.findall(r"IVF(\d+)", factory)), default=0)
            enough = max(_TRAINING_ROWS, _ROWS_PER_LIST * lists)
            task = Task("training the index", 1, share=0.3, slow=count >= enough)
            index.train(points_of(np.random.default_rng(0).permutation(count)[:enough]))
            task.advance()
        if _ALL_AT_ONCE.search(factory):
            blocks = [(slice(0, count), points_of(np.arange(count)))]
        for piece, points in blocks:
            add(index, points, np.arange(piece.start, piece.stop))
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


def warn_of_traps(factory: str, signatures: Rows) -> None:
    """In a graph, equal items link only to each other, and a search that meets them stays there."""
    if _GRAPH.search(factory):
        most = np.unique(row_hashes(signatures), return_counts=True)[1].max()
        if most >= _MANY_EQUAL:
            warnings.warn(
                f"{most:,} of the items are identical, as rows of zeros are. Searches of a "
                f"{factory} index can get stuck among them, and miss other items; keep just one "
                "of them, or use a Flat or IVF index",
                stacklevel=3,
            )


def _widen(index: Any, *settings: str) -> None:
    """Search more widely than faiss's very narrow defaults."""
    space = import_faiss().ParameterSpace()
    for setting in settings:
        with suppress(RuntimeError):  # this kind of index has no such parameter
            space.set_index_parameters(index, setting)


def _core(index: Any) -> Any:
    """The index behind any transforms."""
    faiss = import_faiss()
    index = faiss.downcast_index(index)
    return _core(index.index) if isinstance(index, faiss.IndexPreTransform) else index


def add(index: Any, points: Array, keys: Array) -> None:
    """Add points under these numbers. For most kinds, they have to count on from ``ntotal``."""
    faiss = import_faiss()
    with explained("add to this kind of index"):
        if isinstance(_core(index), faiss.IndexIVF | faiss.IndexIDMap):
            index.add_with_ids(points, keys)
        else:
            index.add(points)


def remove(index: Any, keys: Array) -> None:
    """Remove items if the others keep their numbers then, as they do in plain inverted lists."""
    faiss = import_faiss()
    plain = faiss.IndexIVFFlat, faiss.IndexIVFPQ, faiss.IndexIVFScalarQuantizer
    if type(_core(index)) in plain:
        with explained("remove from this index"):
            index.remove_ids(keys)


def rebuilt(index: Any, keys: Array) -> Any:
    """A new index of just these items, numbered from 0; or None if it lacks their exact points."""
    faiss = import_faiss()
    if not isinstance(_core(index), faiss.IndexFlat | faiss.IndexHNSWFlat | faiss.IndexRefineFlat):
        return None
    fresh = from_bytes(to_bytes(index))
    fresh.reset()
    if len(keys):
        # Behind any transforms, since a round trip through those would change the points
        _core(fresh).add(_core(index).reconstruct_batch(keys))
        fresh.ntotal = len(keys)
    return fresh


def reconstructed(index: Any, keys: Array) -> Array | None:
    """Some items' points, unless this kind of index cannot give them back."""
    faiss = import_faiss()
    with suppress(RuntimeError):
        if isinstance(_core(index), faiss.IndexIVF):
            index = from_bytes(to_bytes(index))  # other threads may be using it
            _core(index).set_direct_map_type(faiss.DirectMap.Hashtable)
        return np.asarray(index.reconstruct_batch(keys))
    return None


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
    if isinstance(core := _core(index), faiss.IndexRefine) and core.k_factor == 1:
        _widen(index, _REFINING)  # faiss's default, under which refining changes nothing
    return index
