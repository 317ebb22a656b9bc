"""A searchable gallery in the learned space, which is saved as one file."""

import json
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from mxl_torch.inputs import Array, as_signatures, as_text, check_count, pieces
from mxl_torch.retrieval import approximate
from mxl_torch.retrieval.neighbours import check_backend, nearest
from mxl_torch.retrieval.projection import Projection, checked_rows
from mxl_torch.retrieval.stages import Affine
from mxl_torch.storage import PathLike, check_pickle, read_container, write_container

FORMAT_VERSION, PICKLE_VERSION = 2, 2


class Neighbours(NamedTuple):
    """``(queries, k)`` arrays, nearest first.

    Where an approximate index finds fewer than k, the row is -1, the id and label are empty, and
    the distance is infinite. The label is also empty for an item that has none.

    Attributes:
        ids: The items' ids, as text.
        labels: Their classes, as text.
        distances: The learned distances, not squared.
        rows: The items' row numbers in the gallery.
    """

    ids: Array
    labels: Array
    distances: Array
    rows: Array


@dataclass(frozen=True, eq=False, repr=False)
class Index:
    """A gallery under a metric. Make one with `build` or `load`.

    Attributes:
        ids: ``(n,)`` names of the items.
        labels: ``(n,)`` classes, empty for an item that has none.
        factory: ``"Flat"``, or the faiss factory string.
        source: How the signatures were made, so that queries can be made in the same way.

    Examples:
        >>> index = Index.build([[0, 0], [3, 4], [9, 9]], ids=["a", "b", "c"])
        >>> found = index.search([0, 0], k=2)
        >>> found.ids.tolist(), found.distances.tolist()
        ([['a', 'b']], [[0.0, 5.0]])
    """

    ids: Array
    labels: Array
    factory: str
    source: dict[str, Any]
    _projection: Projection
    _items: Any  # the projected signatures if exact, or else a faiss index

    @classmethod
    def build(
        cls,
        signatures: Any,
        metric: Any = None,
        *,
        ids: Any = None,
        labels: Any = None,
        factory: str = "Flat",
        source: dict[str, Any] | None = None,
    ) -> "Index":
        """Index a gallery.

        Args:
            signatures: ``(n, d)``, as the metric takes them.
            metric: A `Metric`; without one, the distance is Euclidean.
            ids: ``(n,)`` names to return; by default, the row numbers.
            labels: ``(n,)`` classes to return.
            factory: ``"Flat"`` is exact. Any other string goes to ``faiss.index_factory``.
            source: `Dataset.source`, where the metric does not record how signatures are made.

        Returns:
            The index, which holds the metric's map and needs the metric no more.

        Raises:
            ValueError: The signatures are not finite or do not fit the metric, or faiss cannot
                build that kind of index on them.
        """
        if metric is None:
            array = as_signatures(signatures)
            centre = torch.tensor(np.median(array[:1000], 0), dtype=torch.float64)
            projection = Projection((Affine(centre),))
        else:
            array = checked_rows(signatures, metric.dim, "metric")
            projection, source = metric._projection, metric.source or source
        ids = as_text(np.arange(len(array)) if ids is None else ids, len(array), "ids")
        labels = (
            np.full(len(array), "") if labels is None else as_text(labels, len(array), blanks=True)
        )
        points = _searchable(array, projection)
        items = points if factory == "Flat" else approximate.build(points, factory)
        return cls(ids, labels, factory, source or {}, projection, items)

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"Index({len(self):,} items, factory={self.factory!r})"

    def search(
        self, queries: Any, k: int = 10, *, backend: str = "faiss", parameters: str = ""
    ) -> Neighbours:
        """The ``k`` nearest items to each query, or all items if there are fewer.

        Args:
            queries: ``(q, d)`` or ``(d,)`` signatures, as the metric takes them.
            k: How many neighbours to return.
            backend: ``"torch"`` searches an exact index without importing faiss.
            parameters: faiss's parameters for this search, such as ``"nprobe=32"``.

        Returns:
            The ids, labels, distances and rows of the neighbours, each ``(q, k)``.

        Raises:
            ValueError: The queries are not finite or do not fit the index, or the backend or the
                parameters do not suit its kind.
        """
        check_backend(backend)
        k = min(check_count("k", k), len(self))
        points = _searchable(checked_rows(queries, self._projection.dim, "index"), self._projection)
        if self.factory != "Flat":
            _check_faiss_allowed(self.factory, backend)
            squares, rows = approximate.search(self._items, points, k, parameters)
        elif parameters:
            raise ValueError(f"an exact index takes no search parameters, got {parameters!r}")
        else:
            squares, rows = self._exact(points, k, backend)
        found = rows >= 0
        ids, labels = (np.where(found, text[rows.clip(0)], "") for text in (self.ids, self.labels))
        return Neighbours(ids, labels, np.where(found, np.sqrt(squares.clip(0)), np.inf), rows)

    def _exact(self, points: Array, k: int, backend: str) -> tuple[Array, Array]:
        """Measure the candidates again by differences, which keeps small distances accurate."""
        squares, rows = nearest(points, self._items, min(k + 4, len(self)), backend)
        for piece in pieces(len(rows), rows.shape[1] * points.shape[1], 2**18):
            gaps = self._items[rows[piece].clip(0)] - points[piece, None]
            squares[piece] = np.where(
                rows[piece] >= 0, np.einsum("qkd,qkd->qk", gaps, gaps), np.inf
            )
        order = np.lexsort((rows, squares))[:, :k]
        return np.take_along_axis(squares, order, 1), np.take_along_axis(rows, order, 1)

    def save(self, path: PathLike) -> None:
        """Write one safetensors file with the metric's map, the items, their ids and labels.

        Raises:
            OSError: The file cannot be written. One that is there stays whole.
        """
        write_container(path, "index", self._projection.format_version, *self._contents())

    @classmethod
    def load(cls, path: PathLike, *, backend: str = "faiss") -> "Index":
        """Read what `save` or ``mxl index`` wrote.

        Args:
            path: The file.
            backend: With ``"torch"``, faiss is not imported, and the index must be exact.

        Returns:
            The index.

        Raises:
            OSError: The file cannot be read.
            ValueError: It is damaged, is no index, or is from a newer release.
        """
        return cls._restored(*read_container(path, "index", FORMAT_VERSION), backend)

    def _contents(self) -> tuple[dict[str, Array], dict[str, Any]]:
        items = self._items if self.factory == "Flat" else approximate.to_bytes(self._items)
        # The header of a safetensors file is limited in size, so the names go in an array.
        names = json.dumps([self.ids.tolist(), self.labels.tolist()]).encode()
        arrays, header = self._projection.contents()
        arrays |= {"items": items, "names": np.frombuffer(names, np.uint8)}
        return arrays, header | {"factory": self.factory, "source": self.source}

    @classmethod
    def _restored(cls, arrays: dict[str, Array], header: dict[str, Any], backend: str) -> "Index":
        ids, labels = map(np.array, json.loads(arrays["names"].tobytes()))
        factory, items = header["factory"], arrays["items"]
        if factory != "Flat":
            _check_faiss_allowed(factory, backend)
            items = approximate.from_bytes(items)
        projection = Projection.restored(arrays, header)
        return cls(ids, labels, factory, header["source"], projection, items)

    def __getstate__(self) -> dict[str, Any]:
        return {"version": PICKLE_VERSION, "contents": self._contents()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if check_pickle(state.get("version", 1), "Index", PICKLE_VERSION) == 1:
            affine = Affine(state.pop("_mean"), state.pop("_components"))
            vars(self).update(state, _projection=Projection((affine,)))
        else:
            arrays, header = state["contents"]
            vars(self).update(vars(self._restored(arrays, header, "faiss")))


def _searchable(signatures: Array, projection: Projection) -> Array:
    points = projection.apply(signatures, torch.float32)
    if not max(points.max(), -points.min()) < 1e15:
        raise ValueError(
            "the signatures are too large to search in single precision; scale them down"
        )
    return points


def _check_faiss_allowed(factory: str, backend: str) -> None:
    if backend != "faiss":
        raise ValueError(
            f"a {factory!r} index needs faiss; only an exact one works with the torch backend"
        )
