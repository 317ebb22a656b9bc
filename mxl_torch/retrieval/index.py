"""A searchable gallery in the learned space, which is saved as one file."""

import os
import warnings
from collections.abc import Iterable, Iterator, Sized
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mxl_torch._inputs.arrays import (
    Array,
    Rows,
    as_text,
    check_count,
    check_distance,
    pieces,
)
from mxl_torch._inputs.bits import warn_of_bits
from mxl_torch._inputs.stack import Stack
from mxl_torch._runtime.arguments import argument
from mxl_torch._runtime.interrupts import uninterrupted
from mxl_torch._runtime.locks import SharedLock
from mxl_torch._runtime.progress import Task
from mxl_torch._runtime.storage import PathLike, check_pickle, read_container, write_container
from mxl_torch.data import read
from mxl_torch.data.alignment import as_dataset
from mxl_torch.data.images.decoding import is_image_name
from mxl_torch.data.images.folders import walk
from mxl_torch.data.images.queries import QueryEncoder, as_images
from mxl_torch.retrieval.catalogue import Catalogue, warn_of_repeats
from mxl_torch.retrieval.projection import Projection, checked_rows, plain_projection, searchable
from mxl_torch.retrieval.search import approximate
from mxl_torch.retrieval.search.backends import check_backend
from mxl_torch.retrieval.search.distances import Distance, distance_of
from mxl_torch.retrieval.search.stores import Approximate, Exact, Store
from mxl_torch.retrieval.stages import Affine

FORMAT_VERSION, PICKLE_VERSION = 4, 4
# How many rows are added, and how many searched for, between two moves of a progress bar
_ITEMS, _QUERIES = 2**16, 2**12


class Neighbours(NamedTuple):
    """``(queries, k)`` arrays, nearest first.

    Where fewer than k are within ``max_distance``, or an approximate index finds fewer, the row is
    -1, the id and label are empty, and the distance is infinite. The label is also empty for an
    item that has none.

    Attributes:
        ids: The items' ids, as text.
        labels: Their classes, as text.
        distances: Not squared. They are the learned ones, unless `Index.distance` says otherwise.
        rows: The items' places in `Index.ids`, which are their rows until any is removed.
    """

    ids: Array
    labels: Array
    distances: Array
    rows: Array


@dataclass(frozen=True, eq=False, repr=False)
class Index:
    """A gallery under a metric. Make one with `build` or `load`.

    Any number of threads may search it, also while another adds or removes items.

    Attributes:
        factory: ``"Flat"``, or the faiss factory string.
        source: How the signatures were made, so that queries can be made in the same way.

    Examples:
        >>> index = Index.build([[0, 0], [3, 4], [9, 9]], ids=["a", "b", "c"])
        >>> found = index.search([0, 0], k=2)
        >>> found.ids.tolist(), found.distances.tolist()
        ([['a', 'b']], [[0.0, 5.0]])
    """

    factory: str
    source: dict[str, Any]
    _projection: Projection
    _store: Store
    _catalogue: Catalogue
    _lock: SharedLock = field(default_factory=SharedLock)

    @property
    def ids(self) -> Array:
        """``(n,)`` names of the items."""
        return self._catalogue.ids

    @property
    def labels(self) -> Array:
        """``(n,)`` classes, empty for an item that has none."""
        return self._catalogue.labels

    @property
    def distance(self) -> str:
        """What a search's distances are, in words. Some factories only estimate the learned one."""
        return self._distance.described("learned" if self._projection.is_learned else "Euclidean")

    @cached_property
    def _distance(self) -> Distance:
        if isinstance(self._store, Exact):
            return Distance.EXACT
        return distance_of(self._store.index, unit=self._projection.form != "linear")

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
            signatures: ``(n, d)``, as the metric takes them. A `Dataset` brings its ids, labels,
                image files and source.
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
            items = as_dataset(signatures)
            warn_of_bits(items.signatures)
            projection = plain_projection(items.signatures, centred="L2norm" not in factory)
        else:
            items = checked_rows(signatures, metric.dim, "metric", metric.source)
            projection, source = metric._projection, metric.source or source
        ids, labels = items.ids if ids is None else ids, items.labels if labels is None else labels
        catalogue = Catalogue.of(len(items), ids, labels, items.files)
        if ids is not None:
            warn_of_repeats(catalogue.ids)
        approximate.warn_of_traps(factory, items.signatures)
        store = _stored(items.signatures, projection, factory)
        index = cls(factory, source or items.source, projection, store, catalogue)
        if index._distance > (Distance.ESTIMATED if metric else Distance.UNIT_ESTIMATED):
            warnings.warn(f"a {factory} index gives {index.distance}", stacklevel=2)
        return index

    def add(self, signatures: Any, ids: Any = None, labels: Any = None) -> None:
        """Add items, in place. After an error, the index is as it was.

        Args:
            signatures: ``(n, d)`` or ``(d,)``, as the metric takes them. A `Dataset` brings its
                ids, labels and image files.
            ids: ``(n,)`` names; by default, the next numbers that no item has had.
            labels: ``(n,)`` classes.

        Raises:
            ValueError: An id is given twice or is in the index already, or the signatures are not
                finite or do not fit.
        """
        if _is_empty(signatures) and all(
            given is None or _is_empty(given) for given in (ids, labels)
        ):
            return
        items = checked_rows(signatures, self._projection.dim, "index", self.source)
        approximate.warn_of_traps(self.factory, items.signatures)
        points = searchable(items.signatures, self._projection)
        # Row numbers in one file would clash with those in another, so the index gives them out.
        ids = _listed(ids) if ids is not None or items._numbered else items.ids
        labels = items.labels if labels is None else _listed(labels)
        with self._lock.writing():
            catalogue = self._catalogue.extended(len(points), ids, labels, items.files)
            with uninterrupted():
                self._store.add(points)
                vars(self)["_catalogue"] = catalogue

    def remove(self, ids: Any) -> None:
        """Remove items, in place. After an error, the index is as it was.

        Args:
            ids: Their names, or one name.

        Raises:
            ValueError: An id is given twice, or is not in the index.
        """
        ids = _listed(ids)
        names = as_text(ids, len(ids), "ids")
        with self._lock.writing():
            kept, catalogue = self._catalogue.without(names)
            with uninterrupted():
                self._store.keep(kept)
                vars(self)["_catalogue"] = catalogue

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"Index({len(self):,} items, factory={self.factory!r})"

    def search(
        self,
        queries: Any,
        k: int = 10,
        max_distance: float | None = None,
        *,
        backend: str = "faiss",
        parameters: str = "",
    ) -> Neighbours:
        """The ``k`` nearest items to each query, or all items if there are fewer.

        Args:
            queries: ``(q, d)`` or ``(d,)`` signatures, as the metric takes them; a `Dataset`; one
                image or a list of them, as paths or from PIL; or any path that `read` takes.
                Images go through the encoder that the index records, which is loaded once.
            k: How many neighbours to return.
            max_distance: Leave out items that are farther, such as beyond a `Metric.threshold`.
            backend: ``"torch"`` searches an exact index without importing faiss.
            parameters: faiss's parameters for this search, such as ``"nprobe=32"``.

        Returns:
            The ids, labels, distances and rows of the neighbours, each ``(q, k)``.

        Raises:
            ValueError: The queries are not finite or do not fit the index, or the backend or the
                parameters do not suit its kind. An image is damaged, or the index does not
                know how to encode it.
        """
        check_backend(backend)
        _check_faiss_allowed(self.factory, backend)
        limit = np.inf if max_distance is None else check_distance(max_distance)
        faithful = [Distance.EXACT, *([] if self._projection.is_learned else [Distance.UNIT])]
        if limit < np.inf and self._distance not in faithful:
            warnings.warn(
                f"{argument('max_distance')} is applied to {self.distance}, which is what a "
                f"{self.factory} index gives, so a threshold will not keep its rate",
                stacklevel=2,
            )
        queries = checked_rows(self._encoded(queries), self._projection.dim, "index", self.source)
        points = searchable(queries.signatures, self._projection)
        with self._lock.reading():
            catalogue, k = self._catalogue, min(check_count("k", k), len(self))
            squares, rows = np.empty((len(points), k)), np.empty((len(points), k), np.int64)
            task = Task("searching", len(points), "queries")
            for piece in pieces(len(points) if k else 0, 1, _QUERIES):
                squares[piece], rows[piece] = self._store.search(
                    points[piece], k, backend, parameters
                )
                task.advance(piece.stop - piece.start)
        distances = np.sqrt(squares.clip(0)).astype(np.float32)
        found, names = (rows >= 0) & (distances <= limit), (catalogue.ids, catalogue.labels)
        ids, labels = (np.where(found, text[rows.clip(0)], "") for text in names)
        return Neighbours(
            ids, labels, np.where(found, distances, np.inf), np.where(found, rows, -1)
        )

    @cached_property
    def _encoder(self) -> QueryEncoder:
        return QueryEncoder(self.source)

    def _encoded(self, queries: Any) -> Any:
        """The signatures of any images or files. Other queries stay as they are."""
        if isinstance(queries, str | os.PathLike) and not is_image_name(os.fspath(queries)):
            if Path(queries).is_dir() and any(is_image_name(f.name) for f in walk(Path(queries))):
                self._encoder.check()
            return read(queries, like=self, default_splits=["query", "all"], progress=False)
        images = as_images(queries)
        return queries if images is None else self._encoder(images)

    def save(self, path: PathLike) -> None:
        """Write one safetensors file with the metric's map, the items, their ids and labels.

        Raises:
            OSError: The file cannot be written. One that is there stays whole.
        """
        arrays, header = self._contents()
        version = self._projection.format_version
        if version > 2:
            version = FORMAT_VERSION
        elif "keys" in arrays:
            version = 3  # earlier readers would take these for rows, and bring removed items back
        write_container(path, "index", version, arrays, header)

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
        contents = read_container(path, "index", FORMAT_VERSION)
        try:
            return cls._restored(*contents, backend)
        except (LookupError, TypeError) as error:
            raise ValueError(f"{path}: damaged; a part is missing or of the wrong kind") from error
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error

    def _contents(self) -> tuple[dict[str, Array], dict[str, Any]]:
        arrays, header = self._projection.contents()
        with self._lock.reading():
            arrays |= self._store.arrays() | self._catalogue.arrays()
            header |= {"next_number": self._catalogue.next_number}
        return arrays, header | {"factory": self.factory, "source": self.source}

    @classmethod
    def _restored(cls, arrays: dict[str, Array], header: dict[str, Any], backend: str) -> "Index":
        factory, items = header["factory"], arrays["items"]
        _check_faiss_allowed(factory, backend)
        catalogue = Catalogue.restored(arrays, header.get("next_number", 0))
        projection = Projection.restored(arrays, header)
        store = (
            Exact(items) if factory == "Flat" else Approximate.restored(items, arrays.get("keys"))
        )
        if not store.holds(len(catalogue.ids), projection.rank):
            raise ValueError("damaged; its items do not fit its names or its metric")
        return cls(factory, header["source"], projection, store, catalogue)

    def __getstate__(self) -> dict[str, Any]:
        return {"version": PICKLE_VERSION, "contents": self._contents()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if check_pickle(state.get("version", 1), "Index", PICKLE_VERSION) == 1:
            items, ids = state["_items"], state["ids"]
            restored = Index(
                state["factory"],
                state["source"],
                Projection((Affine(state["_mean"], state["_components"]),)),
                Exact(items)
                if state["factory"] == "Flat"
                else Approximate(items, np.arange(len(ids))),
                Catalogue(ids, state["labels"]),
            )
        else:
            arrays, header = state["contents"]
            restored = self._restored(arrays, header, "faiss")
        vars(self).update(vars(restored))


def _stored(signatures: Rows, projection: Projection, factory: str) -> Store:
    """The signatures' points, made a piece at a time. A compressed index never has them all."""
    count, width = len(signatures), projection.rank

    def blocks() -> Iterator[tuple[slice, Array]]:
        task = Task("indexing", count, "rows", 0.95)
        for piece in pieces(count, max(256, projection.dim, width), 256 * _ITEMS):
            yield piece, searchable(signatures[piece], projection)
            task.advance(piece.stop - piece.start)

    if factory == "Flat":
        points = np.empty((count, width), np.float32)
        for piece, block in blocks():
            points[piece] = block
        return Exact(points)
    index = approximate.build(
        (count, width),
        factory,
        lambda rows: searchable(Stack([signatures], order=rows), projection),
        blocks(),
    )
    return Approximate(index, np.arange(count))


def _is_empty(values: Any) -> bool:
    if hasattr(values, "shape"):
        return tuple(values.shape[:1]) == (0,)
    return isinstance(values, Sized) and not isinstance(values, str) and not len(values)


def _listed(values: Any) -> Any:
    """One id or label as a list of one, and a set or generator as a list."""
    if isinstance(values, str | bytes | int) or getattr(values, "ndim", 1) == 0:
        return [values]
    is_sequence = isinstance(values, Sized) and hasattr(values, "__getitem__")
    return list(values) if isinstance(values, Iterable) and not is_sequence else values


def _check_faiss_allowed(factory: str, backend: str) -> None:
    if factory != "Flat" and backend != "faiss":
        raise ValueError(
            f"a {factory!r} index needs faiss; only an exact one works with the torch backend"
        )
