"""Search parameters for one call to faiss, which leave the index as other threads know it."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from mxl_torch._inputs.arrays import Array
from mxl_torch.retrieval.search import approximate
from mxl_torch.retrieval.search.backends import import_faiss

_SETTING = re.compile(r"\s*(\w+)=(\d+(?:\.\d*)?)\s*")


def searcher(index: Any, settings: str) -> Callable[[Array, int], tuple[Array, Array]]:
    """A function from points and k to squared distances and faiss's numbers."""
    doing = f"search with {settings!r}" if settings else "search"
    # faiss's objects do not keep their parts alive, so this list does.
    parts: list[Any] = []
    found = [_SETTING.fullmatch(setting) for setting in settings.split(",")]
    if settings and all(found):
        values = {m[1].replace("k_factor_rf", "k_factor"): float(m[2]) for m in found if m}
        settings = ",".join(
            f"{n.replace('k_factor', 'k_factor_rf')}={v}" for n, v in values.items()
        )
        if max(values.values()) < 2**31:
            _describe(index, values, parts)
        parts = [] if values else parts

    # faiss.contrib.torch_utils, which pytorch-metric-learning imports, puts a search that takes no
    # parameters in the place of faiss's own.
    plain = getattr(index, "search_numpy", index.search)

    def search(points: Array, k: int) -> tuple[Array, Array]:
        with approximate.explained(doing):
            if parts:
                with suppress(RuntimeError):  # some kinds take no parameters with a call
                    return plain(points, k, params=parts[-1])
            tuned = index
            if settings:
                tuned = approximate.from_bytes(approximate.to_bytes(index))
                import_faiss().ParameterSpace().set_index_parameters(tuned, settings)
            return tuned.search(points, k)

    return search


def _describe(index: Any, values: dict[str, float], parts: list[Any]) -> Any:
    """The parameters of an index and of those within it. Those used are taken out of ``values``."""
    faiss = import_faiss()
    index = faiss.downcast_index(index)

    def chosen(name: str, kind: type, owner: Any = index) -> Any:
        return kind(values.pop(name, getattr(owner, name)))

    if isinstance(index, faiss.IndexPreTransform | faiss.IndexIDMap):
        return _describe(index.index, values, parts)
    if isinstance(index, faiss.IndexRefine):
        made = faiss.IndexRefineSearchParameters()
        made.k_factor = chosen("k_factor", float)
        made.base_index_params = _describe(index.base_index, values, parts)
    elif isinstance(index, faiss.IndexIVF):
        made = faiss.SearchParametersIVF()
        made.nprobe, made.max_codes = chosen("nprobe", int), chosen("max_codes", int)
        inner = (
            {"efSearch": values.pop("quantizer_efSearch")} if "quantizer_efSearch" in values else {}
        )
        made.quantizer_params = _describe(index.quantizer, inner, parts) if inner else None
        values |= inner
    elif isinstance(index, faiss.IndexHNSW):
        made = faiss.SearchParametersHNSW()
        made.efSearch = chosen("efSearch", int, index.hnsw)
    else:
        return None
    parts.append(made)
    return made
