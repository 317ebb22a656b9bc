"""Exact nearest neighbours, through faiss or through torch alone."""

import sys
from typing import Any

import numpy as np
import torch

from mxl_torch._inputs.arrays import Array, pieces

BACKENDS = ("faiss", "torch")


def chosen_backend(backend: str | None, factory: str = "Flat") -> str:
    """A caller's, or else faiss, which an exact search on macOS does without."""
    if backend is None:
        return "torch" if sys.platform == "darwin" and factory == "Flat" else "faiss"
    if backend not in BACKENDS:
        raise ValueError(f"backend must be 'faiss' or 'torch', got {backend!r}")
    if factory != "Flat" and backend != "faiss":
        raise ValueError(
            f"a {factory!r} index needs faiss; only an exact one works with the torch backend"
        )
    return backend


def import_faiss() -> Any:
    """faiss, imported late: on macOS its OpenMP runtime and torch's can crash one process."""
    try:
        import faiss
    except ImportError as error:
        raise ImportError(
            "faiss is missing: pip install faiss-cpu, or use the torch backend"
        ) from error
    return faiss


@torch.autocast("cpu", enabled=False)
def nearest(queries: Array, gallery: Array, k: int, backend: str) -> tuple[Array, Array]:
    """Squared distances and rows, each ``(queries, k)``, for float32 and k <= gallery rows."""
    if backend == "faiss":
        distances, rows = import_faiss().knn(queries, gallery, int(k))
        return distances, rows
    items = torch.from_numpy(gallery)
    norms = torch.linalg.vector_norm(items, dim=1).square()
    distances, rows = np.empty((len(queries), k), np.float32), np.empty((len(queries), k), np.int64)
    for piece in pieces(len(queries), len(gallery), 2**25):
        block = torch.from_numpy(queries[piece])
        best = torch.addmm(norms, block, items.T, alpha=-2).topk(k, largest=False)
        distances[piece] = (best.values + block.square().sum(1, keepdim=True)).clamp_min(0).numpy()
        rows[piece] = best.indices.numpy()
    return distances, rows
