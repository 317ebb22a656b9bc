"""The vectors within a faiss index: reading some back, and erasing some."""

from contextlib import suppress
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch.retrieval.search.approximate import add, core, emptied, explained
from mxl_torch.retrieval.search.backends import import_faiss


def decoded(index: Any, keys: Array) -> Array | None:
    """Some items as the `core` has them, unless this kind cannot give them back."""
    faiss, index = import_faiss(), core(index)
    if isinstance(index, faiss.IndexRefine):
        return decoded(index.refine_index, keys)
    if isinstance(index, faiss.IndexIDMap):
        return decoded(index.index, faiss.vector_to_array(index.id_map).searchsorted(keys))
    if _has_plain_lists(index):
        return _from_lists(index, keys)
    # Other lists would need a table of their items, and some kinds then crash. LSH has only bits.
    if not isinstance(index, faiss.IndexIVF | faiss.IndexLSH | faiss.IndexPreTransform):
        with suppress(RuntimeError):
            return np.asarray(index.reconstruct_batch(keys))
    return None


def _has_plain_lists(index: Any) -> bool:
    faiss = import_faiss()
    return type(index) in (faiss.IndexIVFFlat, faiss.IndexIVFPQ, faiss.IndexIVFScalarQuantizer)


def _from_lists(index: Any, keys: Array) -> Array:
    """faiss's own way would change the index, which other threads may be searching."""
    faiss, lists, start = import_faiss(), index.invlists, index.coarse_code_size()
    distinct, places = np.unique(keys, return_inverse=True)
    slots = np.full(distinct.max(initial=0) + 2, -1)
    slots[distinct] = np.arange(len(distinct))
    codes = np.zeros((len(distinct), start + index.code_size), np.uint8)
    for number in filter(lists.list_size, range(index.nlist)):
        size = lists.list_size(number)
        found = slots.take(faiss.rev_swig_ptr(lists.get_ids(number), size), mode="clip")
        if (wanted := np.flatnonzero(found >= 0)).size:
            held = faiss.rev_swig_ptr(lists.get_codes(number), size * index.code_size)
            codes[found[wanted], :start] = list(number.to_bytes(start, "little"))
            codes[found[wanted], start:] = held.reshape(size, -1)[wanted]
    return np.asarray(index.sa_decode(codes))[places]


def erased(index: Any, keys: Array) -> tuple[Any, Array]:
    """The index, or a new one, with no vectors but those of these keys; and their keys in it."""
    faiss, inner = import_faiss(), core(index)
    kept, places = np.unique(keys, return_inverse=True)
    if len(kept) == index.ntotal:
        return index, keys
    is_graph = isinstance(inner, faiss.IndexHNSW | faiss.IndexNSG | faiss.IndexNNDescent)
    can_refill = not isinstance(inner, faiss.IndexNSG | faiss.IndexNNDescent)
    if is_graph and len(kept) and not (can_refill and is_wasteful(index, len(kept))):
        _overwrite(inner, kept)
        return index, keys
    if isinstance(inner, faiss.IndexIVF | faiss.IndexFlatCodes):
        among = faiss.IDSelectorBatch(kept)
        with explained("remove from this kind of index"):
            index.remove_ids(faiss.IDSelectorNot(among))
        return index, keys if isinstance(inner, faiss.IndexIVF) else places
    if (points := decoded(index, kept)) is None:
        raise ValueError("this kind of index cannot remove items; build it anew without them")
    fresh = emptied(index)
    if len(kept):
        # Behind any transforms, since a round trip through those would change the points
        add(core(fresh), points, np.arange(len(kept)))
        fresh.ntotal = len(kept)
    return fresh, places


def is_wasteful(index: Any, count: int) -> bool:
    """Whether so much of a graph stands for removed items that it should be built again."""
    return bool(4 * count < 3 * index.ntotal)


def _overwrite(graph: Any, kept: Array) -> None:
    """A graph cannot lose a node, so each spare one becomes a copy of a kept one nearby."""
    faiss = import_faiss()
    storage, spare = faiss.downcast_index(graph.storage), np.ones(graph.ntotal, bool)
    spare[kept] = False
    nodes = np.flatnonzero(spare)
    near = getattr(graph, "search_numpy", graph.search)(storage.reconstruct_batch(nodes), 16)[1]
    able = (near >= 0) & ~spare[near]
    others = np.where(able.any(1), near[np.arange(len(near)), able.argmax(1)], kept[0])
    codes = faiss.rev_swig_ptr(storage.codes.data(), storage.codes.size()).reshape(len(spare), -1)
    codes[nodes] = codes[others]
