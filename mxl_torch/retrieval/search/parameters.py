"""Search parameters for one call to faiss, which leave the index as other threads know it."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from mxl_torch._inputs.arrays import Array
from mxl_torch.retrieval.search import approximate
from mxl_torch.retrieval.search.backends import import_faiss

_SETTING = re.compile(r"\s*(\w+)=(\d+(?:\.\d*)?)\s*")


def searcher(
    index: Any, settings: str, bits: Array | None, effort: float
) -> Callable[[Array, int], tuple[Array, Array]]:
    """A function from points and k to squared distances and faiss's numbers.

    Where this kind of index allows, it finds only the numbers whose ``bits`` are set, and then
    looks so many times as widely as it is set to.
    """
    faiss, doing = import_faiss(), f"search with {settings!r}" if settings else "search"
    found = [_SETTING.fullmatch(setting) for setting in settings.split(",") if settings]
    values = {m[1].replace("k_factor_rf", "k_factor"): float(m[2]) for m in found if m}
    if all(found):
        settings = ",".join(
            f"{n.replace('k_factor', 'k_factor_rf')}={v}" for n, v in values.items()
        )
    call = _Call(values, 1 if bits is None else effort)
    if all(found) and max(values.values(), default=0) < 2**31 and (found or bits is not None):
        selector = None if bits is None else faiss.IDSelectorBitmap(bits)
        call.describe(index, selector)
    # faiss.contrib.torch_utils, which pytorch-metric-learning imports, puts a search that takes no
    # parameters in the place of faiss's own.
    plain = getattr(index, "search_numpy", index.search)

    def search(points: Array, k: int) -> tuple[Array, Array]:
        with approximate.explained(doing):
            if call.parts and not call.values:
                with suppress(RuntimeError):  # some kinds take no parameters with a call
                    return plain(points, k, params=call.parts[-1])
            tuned = index
            if settings:
                tuned = approximate.from_bytes(approximate.to_bytes(index))
                faiss.ParameterSpace().set_index_parameters(tuned, settings)
            return tuned.search(points, k)

    return search


@dataclass
class _Call:
    """The ``values`` that are not yet used, and the ``parts``, which faiss does not keep alive."""

    values: dict[str, float]
    effort: float
    parts: list[Any] = field(default_factory=list)

    def describe(self, index: Any, selector: Any) -> Any:
        """The parameters of an index and of those within it."""
        faiss = import_faiss()
        index = faiss.downcast_index(index)

        def chosen(name: str, owner: Any = index) -> float:
            return self.values.pop(name, getattr(owner, name))

        if isinstance(index, faiss.IndexPreTransform | faiss.IndexIDMap):
            return self.describe(index.index, selector)
        if isinstance(index, faiss.IndexRefine):
            made = faiss.IndexRefineSearchParameters()
            made.k_factor = chosen("k_factor")
            made.base_index_params = self.describe(index.base_index, selector)
        elif isinstance(index, faiss.IndexIVF):
            made = faiss.SearchParametersIVF(sel=selector)
            made.nprobe = int(min(chosen("nprobe") * self.effort, index.nlist))
            made.max_codes = int(chosen("max_codes"))
            if isinstance(faiss.downcast_index(index.quantizer), faiss.IndexHNSW) and (
                width := self.values.pop("quantizer_efSearch", 0)
            ):
                self.parts.append(faiss.SearchParametersHNSW(efSearch=int(width)))
                made.quantizer_params = self.parts[-1]
        elif isinstance(index, faiss.IndexHNSW):
            made, width = faiss.SearchParametersHNSW(sel=selector), chosen("efSearch", index.hnsw)
            made.efSearch = int(max(width, min(width * self.effort, index.ntotal)))
        elif selector is not None and isinstance(index, faiss.IndexFlatCodes):
            made = faiss.SearchParameters(sel=selector)
        else:
            return None
        self.parts += [selector, made]
        return made
