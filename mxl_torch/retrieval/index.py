"""A searchable gallery in the learned space, which is saved as one file."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import (
    Array,
    as_text,
    check_count,
    check_distance,
    pieces,
)
from mxl_torch._inputs.bits import check_not_bits
from mxl_torch._maps.projection import Projecting, Projection
from mxl_torch._runtime.arguments import argument
from mxl_torch._runtime.interrupts import uninterrupted
from mxl_torch._runtime.locks import SharedLock
from mxl_torch._runtime.progress import Task
from mxl_torch._runtime.storage import PathLike
from mxl_torch.data import read
from mxl_torch.data.alignment import as_dataset
from mxl_torch.data.images.decoding import is_image_name
from mxl_torch.data.images.folders import walk
from mxl_torch.data.images.queries import QueryEncoder, as_images
from mxl_torch.data.images.tuning.tuned import frozen_part
from mxl_torch.data.locations import storing
from mxl_torch.retrieval import contents, words
from mxl_torch.retrieval.catalogue import Catalogue, as_list, is_empty, warn_of_repeats
from mxl_torch.retrieval.naming.calibration import Calibration
from mxl_torch.retrieval.naming.namer import Namer
from mxl_torch.retrieval.projection import checked_rows, plain_projection, searchable
from mxl_torch.retrieval.results import Answers, Neighbours, neighbours
from mxl_torch.retrieval.search import approximate, building
from mxl_torch.retrieval.search.backends import check_backend
from mxl_torch.retrieval.search.building import Store
from mxl_torch.retrieval.search.distances import Distance, distance_of
from mxl_torch.retrieval.search.expanded import Expanded
from mxl_torch.retrieval.search.expansion import check_expand
from mxl_torch.retrieval.search.stores import Exact

_QUERIES = 2**12  # that are searched for between two moves of a progress bar


@dataclass(frozen=True, eq=False, repr=False)
class Index(Projecting):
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
    _calibration: Calibration
    _lock: SharedLock = field(default_factory=SharedLock)
    _namers: dict[tuple[str, str], Namer] = field(default_factory=dict)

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
        text = self._distance.described("learned" if self._projection.is_learned else "Euclidean")
        return f"{text}, after expansion by {self.expand} neighbours" if self.expand else text

    @property
    def expand(self) -> int:
        """How many nearest items each item and query is drawn towards; 0 for none."""
        return self._store.expansion.k if isinstance(self._store, Expanded) else 0

    @cached_property
    def _distance(self) -> Distance:
        store = self._store.drawn if isinstance(self._store, Expanded) else self._store
        if isinstance(store, Exact):
            return Distance.EXACT
        return distance_of(store.index, unit=self._projection.form != "linear")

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
        expand: int | None = None,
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
            expand: Draw each item and query towards so many of its nearest items, such as 10. That
                can improve the ranking where classes are large; `compare` shows whether it does.

        Returns:
            The index, which holds the metric's map and needs the metric no more.

        Raises:
            ValueError: The signatures are not finite or do not fit the metric, or faiss cannot
                build that kind of index on them.
        """
        expand = check_expand(expand)
        if metric is None:
            items = as_dataset(signatures)
            check_not_bits(items.signatures)
            projection = plain_projection(items.signatures, centred="L2norm" not in factory)
        else:
            items = checked_rows(signatures, metric.dim, "metric", metric.source)
            projection, source = metric._projection, metric.source or source
        ids, labels = items.ids if ids is None else ids, items.labels if labels is None else labels
        source = source or items.source
        catalogue = Catalogue.of(len(items), ids, labels, items.files)
        catalogue = replace(catalogue, signatures=words.kept_signatures(items.signatures, source))
        if ids is not None:
            warn_of_repeats(catalogue.ids)
        approximate.warn_of_traps(factory, items.signatures)
        store = building.built(items.signatures, projection, factory, expand)
        calibration = metric._calibration() if metric else Calibration.without_record(False)
        calibration = calibration.meeting(frozen_part(items.signatures, source), catalogue.labels)
        index = cls(factory, source, projection, store, catalogue, calibration)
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
        if is_empty(signatures) and all(
            given is None or is_empty(given) for given in (ids, labels)
        ):
            return
        items = checked_rows(signatures, self._projection.dim, "index", self.source)
        approximate.warn_of_traps(self.factory, items.signatures)
        points = searchable(items.signatures, self._projection)
        # Row numbers in one file would clash with those in another, so the index gives them out.
        ids = as_list(ids) if ids is not None or items._numbered else items.ids
        labels = items.labels if labels is None else as_list(labels)
        with self._lock.writing():
            kept = words.kept_signatures(items.signatures, self.source)
            catalogue = self._catalogue.extended(len(points), ids, labels, items.files, kept)
            frozen = frozen_part(items.signatures, self.source)
            calibration = self._calibration.meeting(frozen, catalogue.labels[len(self) :])
            with uninterrupted():
                self._store.add(points)
                vars(self).update(_catalogue=catalogue, _calibration=calibration, _namers={})

    def remove(self, ids: Any) -> None:
        """Remove items, in place. After an error, the index is as it was.

        Args:
            ids: Their names, or one name.

        Raises:
            ValueError: An id is given twice, or is not in the index.
        """
        ids = as_list(ids)
        names = as_text(ids, len(ids), "ids")
        with self._lock.writing():
            kept, catalogue = self._catalogue.without(names)
            with uninterrupted():
                self._store.keep(kept)
                vars(self).update(_catalogue=catalogue, _namers={})

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        expand = f", expand={self.expand}" if self.expand else ""
        return f"Index({len(self):,} items, factory={self.factory!r}{expand})"

    def search(
        self,
        queries: Any = None,
        k: int = 10,
        max_distance: float | None = None,
        *,
        text: str | Sequence[str] | None = None,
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
                An expanded index refuses it.
            text: In place of queries, words or a list of texts, if the encoder has a text tower, as
                SigLIP and CLIP have. Items are ranked by cosine distance. With a metric, the first
                of those is the query, and the learned distance ranks the rest.
            backend: ``"torch"`` searches an exact index without importing faiss.
            parameters: faiss's parameters for this search, such as ``"nprobe=32"``.

        Returns:
            The ids, labels, distances and rows of the neighbours, each ``(q, k)``.

        Raises:
            ValueError: The queries are not finite or do not fit the index, or the backend or the
                parameters do not suit its kind. An image is damaged, or the index does not
                know how to encode it or to read words.
        """
        check_backend(backend, self.factory)
        if (queries is None) == (text is None):
            raise ValueError(f"give either queries or {argument('text')}")
        k, limit = check_count("k", k), self._limit(max_distance)
        if text is None:
            points = self._points(queries)
            with self._lock.reading():
                return self._near(points, k, limit, backend, parameters)
        texts = words.as_texts(text)
        words.check_kept(self._catalogue.signatures, self.source)
        vectors = self._encoder.texts(texts)
        with self._lock.reading():
            kept = words.check_kept(self._catalogue.signatures, self.source)
            squares, rows = words.nearest_by_angle(frozen_part(kept, self.source), vectors, k)
            if not (self._projection.is_learned and len(self)):
                return neighbours(self._catalogue, squares, rows, limit)
            points = searchable(kept[rows[:, 0]], self._projection)
            return self._near(points, k, limit, backend, parameters)

    def _search_from(
        self, rows: Array, k: int, max_distance: float | None, backend: str
    ) -> Neighbours:
        """`search`, with some of the index's own items for queries."""
        with self._lock.reading():
            if (points := self._store.points_of(rows)) is None:
                raise ValueError(f"a {self.factory} index cannot search from its own items")
            return self._near(points, k, self._limit(max_distance), backend, "")

    def _near(self, points: Array, k: int, limit: float, backend: str, settings: str) -> Neighbours:
        """The caller holds the lock."""
        k = min(k, len(self))
        search = partial(self._store.search, k=k, backend=backend, settings=settings)
        return neighbours(self._catalogue, *_by_piece(search, points, k), limit)

    def _limit(self, max_distance: float | None) -> float:
        limit = np.inf if max_distance is None else check_distance(max_distance)
        if limit < np.inf and self.expand:
            raise ValueError(
                f"{argument('max_distance')} does not go with an expanded index, whose distances "
                "depend on the other items; to turn unknown queries away, use identify with "
                + argument("unknown_rate")
            )
        faithful = [Distance.EXACT, *([] if self._projection.is_learned else [Distance.UNIT])]
        if limit < np.inf and self._distance not in faithful:
            warnings.warn(
                f"{argument('max_distance')} is applied to {self.distance}, which is what a "
                f"{self.factory} index gives, so a threshold will not keep its rate",
                stacklevel=3,
            )
        return limit

    def identify(
        self,
        queries: Any,
        unknown_rate: float | None = None,
        *,
        backend: str = "faiss",
        parameters: str = "",
    ) -> Answers:
        """Name each query after its nearest labelled item, and say how sure that is.

        Args:
            queries: As for `search`.
            unknown_rate: The share of the queries from classes that are not in the index that may
                get a name, such as 0.1. A query whose confidence is under ``1 - unknown_rate``
                then gets an empty label. By default, every query gets a name.
            backend: As for `search`.
            parameters: As for `search`. An expanded index names queries exactly, and ignores them.

        Returns:
            Each query's label, confidence and nearest item.

        Raises:
            ValueError: As for `search`; or no item has a label, or the classes that the metric
                did not learn from are too few to bear the rate out.

        Examples:
            >>> index = Index.build([[0, 0], [0, 1], [9, 9]], labels=["cat", "cat", "dog"])
            >>> index.identify([[1, 0], [8, 9]]).labels.tolist()
            ['cat', 'dog']
        """
        self._check_naming(unknown_rate, backend, parameters)
        points = self._points(queries)
        with self._lock.reading():
            namer = self._namer(backend, parameters)
            namer.check_supports(unknown_rate)
            nearest = neighbours(self._catalogue, *_by_piece(namer.nearest, points, 1), np.inf)
            confidence, calibrated = namer.confidence(nearest.distances[:, 0]), namer.calibrated
        labels = np.where(confidence >= 1 - (unknown_rate or 1), nearest.labels[:, 0], "")
        return Answers(labels, confidence, nearest, calibrated)

    def _check_naming(self, unknown_rate: float | None, backend: str, parameters: str) -> None:
        """Refuse what `identify` would, before any image is encoded."""
        check_backend(backend, self.factory)
        with self._lock.reading():
            self._namer(backend, parameters).check_supports(unknown_rate)

    def _namer(self, backend: str, parameters: str) -> Namer:
        """That of the items as they are now. The caller holds the lock."""
        if (backend, parameters) not in self._namers:
            whole = self._distance in (Distance.EXACT, Distance.UNIT)
            self._namers[backend, parameters] = Namer(
                self._store, self.labels, self._calibration, whole, backend, parameters
            )
        return self._namers[backend, parameters]

    def _points(self, queries: Any) -> Array:
        rows = checked_rows(self._encoded(queries), self._projection.dim, "index", self.source)
        return searchable(rows.signatures, self._projection)

    @cached_property
    def _encoder(self) -> QueryEncoder:
        return QueryEncoder(self.source)

    def _loaded_encoder(self) -> Any:
        return self._encoder.load() if self._encoder.is_at_hand else None

    def _encoded(self, queries: Any) -> Any:
        """The signatures of any images or files. Other queries stay as they are."""
        if isinstance(queries, str | os.PathLike) and not is_image_name(os.fspath(queries)):
            if Path(queries).is_dir() and any(is_image_name(f.name) for f in walk(Path(queries))):
                self._encoder.check()
            # A query's class does not matter, so its folders need not make that clear.
            options: Any = {"label_depth": -1 if Path(queries).is_dir() else None, "device": "cpu"}
            return read(
                queries, like=self, default_splits=["query", "all"], progress=False, **options
            )
        images = as_images(queries)
        return queries if images is None else self._encoder(images)

    def save(self, path: PathLike) -> None:
        """Write one safetensors file with the metric, the items, their ids and labels.

        Raises:
            OSError: The file cannot be written. One that is there stays whole.
        """
        contents.write(path, self._packed(path))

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
        return cls(*contents.read(path, backend))

    def _packed(self, path: PathLike | None = None) -> contents.Packed:
        with self._lock.reading():
            parts = self._projection, self._store, self._catalogue, self._calibration
            found = contents.Contents(self.factory, self.source, *parts)
            return (found.moved(storing(path)) if path else found).packed()

    def __getstate__(self) -> dict[str, Any]:
        return contents.pickled(self._packed())

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Index(*contents.unpickled(state))))


def _by_piece(
    search: Callable[[Array], tuple[Array, Array]], points: Array, k: int
) -> tuple[Array, Array]:
    """``(points, k)`` squared distances and rows, a piece of the points at a time."""
    squares, rows = np.empty((len(points), k)), np.empty((len(points), k), np.int64)
    task = Task("searching", len(points), "queries")
    for piece in pieces(len(points) if k else 0, 1, _QUERIES):
        squares[piece], rows[piece] = search(points[piece])
        task.advance(piece.stop - piece.start)
    return squares, rows
