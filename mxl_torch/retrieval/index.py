"""A searchable gallery in the learned space, which is saved as one file."""

import threading
from collections.abc import Callable, Mapping, Sequence, Sized
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from PIL import Image

from mxl_torch._inputs.arrays import Array, check_count
from mxl_torch._inputs.metadata import as_filter
from mxl_torch._maps.projection import Projecting
from mxl_torch._runtime.arguments import argument
from mxl_torch._runtime.interrupts import uninterrupted
from mxl_torch._runtime.locks import SharedLock, alone
from mxl_torch._runtime.storage import PathLike, checksum_of
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.images.datasets import picture_of
from mxl_torch.data.images.queries import QueryEncoder
from mxl_torch.data.locations import storing
from mxl_torch.retrieval import changing, contents, words
from mxl_torch.retrieval.changing import Change
from mxl_torch.retrieval.contents import Contents
from mxl_torch.retrieval.encoding import rows_of
from mxl_torch.retrieval.projection import searchable
from mxl_torch.retrieval.results import Answers, Neighbours
from mxl_torch.retrieval.search.backends import chosen_backend
from mxl_torch.retrieval.search.expansion import check_expand
from mxl_torch.retrieval.searching import Searcher, Wanted, limit_of

if TYPE_CHECKING:
    from mxl_torch.metric.refitting import Refit


class Index(Projecting):
    """A gallery under a metric. Make one with `build` or `load`.

    Any number of threads may search it, also while another changes it. A change that fails leaves
    it as it was.

    Attributes:
        factory: ``"Flat"``, or the faiss factory string.
        source: How the signatures were made, so that queries can be made in the same way.

    Examples:
        >>> index = Index.build([[0, 0], [3, 4], [9, 9]], ids=["a", "b", "c"])
        >>> found = index.search([0, 0], k=2)
        >>> found.ids.tolist(), found.distances.tolist()
        ([['a', 'b']], [[0.0, 5.0]])
    """

    def __init__(self, made: Contents) -> None:
        self._lock, self._changing = SharedLock(), threading.Lock()
        self._known_files: dict[Path, str | None] = {}  # each one's checksum when it was last met
        self._become(made)

    def _become(self, made: Contents) -> None:
        self._contents, self._searcher, self._projection = made, Searcher(made), made.projection
        self.factory, self.source = made.factory, made.source
        self._encoder = QueryEncoder.of(made.source)

    def _change(self, work: Callable[[Contents], Change]) -> None:
        """Searches go on during the work, and wait only while its result is put in place."""
        with self._changing:
            made, finish = work(self._contents)
            with self._lock.writing(), uninterrupted():
                finish()
                self._become(made)

    @property
    def ids(self) -> Array:
        """``(n,)`` names of the items."""
        return _read_only(self._contents.catalogue.ids)

    @property
    def labels(self) -> Array:
        """``(n,)`` classes, empty for an item that has none. To change one, use `relabel`."""
        return _read_only(self._contents.catalogue.labels)

    @property
    def metadata(self) -> dict[str, Array]:
        """``(n,)`` texts under each name, empty for an item that has no value."""
        return {
            n: _read_only(cells) for n, cells in self._contents.catalogue.items.metadata.items()
        }

    @property
    def files(self) -> Array | None:
        """``(n,)`` paths of the items' images, or None."""
        files = self._contents.catalogue.items.files
        return None if files is None else _read_only(files)

    @property
    def dim(self) -> int:
        """The length of a signature."""
        return self._projection.dim

    @property
    def distance(self) -> str:
        """What a search's distances are, in words. Some factories only estimate the learned one."""
        return self._contents.described()

    @property
    def expand(self) -> int:
        """How many nearest items each item and query is drawn towards; 0 for none."""
        return self._contents.expand

    @property
    def lowest_unknown_rate(self) -> float | None:
        """The lowest ``unknown_rate`` that `identify` supports; None if it supports none."""
        with self._lock.reading():
            return self._searcher.part(()).namer.lowest_rate() if any(self.labels) else None

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        expand = f", expand={self.expand}" if self.expand else ""
        return f"Index({len(self):,} items, factory={self.factory!r}{expand})"

    @classmethod
    def build(
        cls,
        signatures: Any,
        metric: Any = None,
        *,
        ids: Any = None,
        labels: Any = None,
        metadata: Any = None,
        factory: str = "Flat",
        source: dict[str, Any] | None = None,
        expand: int | None = None,
    ) -> "Index":
        """Index a gallery.

        Args:
            signatures: ``(n, d)``, as the metric takes them. A `Dataset` brings its ids, labels,
                metadata, image files and source.
            metric: A `Metric`. Without one, a network's signatures are compared by their angle,
                and any others by Euclidean distance.
            ids: ``(n,)`` names to return; by default, the row numbers.
            labels: ``(n,)`` classes to return.
            metadata: A dict or a data frame with ``(n,)`` values under each name, to filter by.
            factory: ``"Flat"`` is exact. Any other string goes to ``faiss.index_factory``.
            source: `Dataset.source`, where the metric does not record how signatures are made.
            expand: Draw each item and query towards so many of its nearest items, such as 10. That
                can improve the ranking where classes are large; `compare` shows whether it does.

        Returns:
            The index, which holds the metric's map and needs the metric no more.

        Raises:
            ValueError: The signatures are not finite or do not fit the metric, one is a failed
                encoding of zeros, or faiss cannot build that kind of index on them.
        """
        given = {"ids": ids, "labels": labels, "metadata": metadata}
        return cls(
            changing.built(signatures, metric, source, factory, check_expand(expand), **given)
        )

    def add(
        self, signatures: Any, ids: Any = None, labels: Any = None, metadata: Any = None
    ) -> None:
        """Add items, in place.

        Args:
            signatures: Signatures, a `Dataset`, images or a path, as `search` takes them.
            ids: ``(n,)`` names. The default is a dataset's own, the paths of image files, or else
                the next numbers that no item has had.
            labels: ``(n,)`` classes, or one for all.
            metadata: As for `build`. One value serves for all.

        Raises:
            ValueError: An id is given twice or is in the index already; or as for `build`.
        """

        def work(old: Contents) -> Change:
            rows = rows_of(signatures, self, self._encoder, "gallery", labels is None)
            return changing.added(old, rows, ids, labels, metadata)

        if not all(given is None or _is_empty(given) for given in (signatures, ids, labels)):
            self._change(work)

    def remove(self, ids: Any) -> None:
        """Remove items, in place. A file that is saved afterwards has nothing of them.

        Args:
            ids: Their names, or one name.

        Raises:
            ValueError: An id is given twice, or is not in the index.
        """
        self._change(partial(changing.removed, ids=ids))

    def relabel(self, ids: Any, labels: Any) -> None:
        """Correct the classes of some items, in place. They keep their ids and all else.

        Args:
            ids: Their names, or one name.
            labels: A class for each, or one for all. An empty one means none.

        Raises:
            ValueError: An id is given twice, or is not in the index.
        """
        self._change(partial(changing.relabelled, ids=ids, labels=labels))

    def refit(
        self, data: Any = None, *, similar: Any = None, dissimilar: Any = None, **options: Any
    ) -> "Refit":
        """Learn a metric from the items, and take it if it beats the present one on held-out items.

        Args:
            data: The items' signatures or photos, for an index that has kept neither. A `Dataset`
                with ids is matched by those, and anything else by its order.
            similar: ``(m, 2)`` ids of similar pairs. The index keeps them for later fits.
            dissimilar: Likewise.
            **options: `fit`'s ``tune``, ``seed``, ``progress``, ``device`` and settings, and
                `read`'s ``cache``. The present metric's ``rank`` and ``target`` are the defaults.

        Returns:
            What was measured, and whether the metric was ``swapped``. It prints as a few sentences.

        Raises:
            ValueError: The index needs ``data``, or has nothing to learn from.
        """
        from mxl_torch.metric.refitting import refitted  # which lies above this layer

        with self._changing:
            made, result = refitted(self._contents, data, similar, dissimilar, **options)
            with self._lock.writing(), uninterrupted():
                self._become(made)
        return result

    def encode(self, images: Any) -> Dataset:
        """The signatures of images, or of anything else that `search` takes as queries.

        Returns:
            A row for each query. It can be searched for many times, and is encoded only once.

        Raises:
            ValueError: An image is damaged, or the index does not know how to encode it.
        """
        return rows_of(images, self, self._encoder, "query", False)

    def picture(self, id: Any, side: int | None = None) -> Image.Image:
        """The image of an item, or its part if it was indexed by a box.

        Args:
            id: Its name.
            side: A large JPEG may be decoded at a lower size, down to this one.

        Returns:
            An upright RGB image.

        Raises:
            ValueError: No item has this id, or its image cannot be read.
        """
        catalogue = self._contents.catalogue
        return picture_of(catalogue.items, catalogue.rows_of([id])[0], side)

    def search(
        self,
        queries: Any = None,
        k: int = 10,
        max_distance: float | None = None,
        *,
        text: str | Sequence[str] | None = None,
        item: Any = None,
        where: Mapping[str, Any] | None = None,
        backend: str | None = None,
        parameters: str = "",
    ) -> Neighbours:
        """The ``k`` nearest items to each query, or all items if there are fewer.

        Args:
            queries: ``(q, d)`` or ``(d,)`` signatures, as the metric takes them; a `Dataset`; one
                image or a list of them, as paths or from PIL; or any path that `read` takes.
                Images go through the encoder that the index records, which is loaded once.
            k: How many neighbours to return.
            max_distance: Leave out items that are farther, such as beyond a `Metric.threshold`.
                An index that is expanded, or that changes the distances, refuses it.
            text: In place of queries, words or a list of texts. The items whose id or label they
                match come first. If the encoder reads text, as SigLIP does, others follow: by
                cosine distance, or with a metric, by the learned distance from the first.
            item: In place of queries, the id of an item to search from, or a list of them.
            where: Search only the items that have these values, as in ``{"size": ["S", "M"]}``.
                The names are those of the `metadata`, and ``"label"``.
            backend: ``"torch"`` searches an exact index without importing faiss, as is the default
                on macOS. Elsewhere it is ``"faiss"``.
            parameters: faiss's parameters for this search, such as ``"nprobe=32"``.

        Returns:
            The ids, labels, distances and rows of the neighbours, each ``(q, k)``.

        Raises:
            ValueError: The queries are not finite or do not fit the index, or an option does not
                suit its kind. An image is damaged, or the index does not know how to encode it or
                to read words.
        """
        if sum(given is not None for given in (queries, text, item)) != 1:
            raise ValueError(f"give either queries or {argument('text')}, or else an item")
        with self._lock.reading():
            searcher, how = self._searcher, (chosen_backend(backend, self.factory), parameters)
            limit = limit_of(self._contents, max_distance)
            wanted = Wanted(check_count("k", k), limit, as_filter(where), *how)
            if text is not None:
                texts, reads = words.as_texts(text), words.reads_words(self.source)
                return searcher.by_words(
                    texts, self._encoder.texts(texts) if reads else None, wanted
                )
            if item is not None:
                return searcher.near(searcher.points_of(item), wanted)
            return searcher.near(self._points(queries), wanted)

    def identify(
        self,
        queries: Any,
        unknown_rate: float | None = None,
        *,
        top: int = 3,
        where: Mapping[str, Any] | None = None,
        backend: str | None = None,
        parameters: str = "",
    ) -> Answers:
        """The likeliest classes of each query, each with the chance that it is right.

        The chances assume that one query in five is a stranger, whose class is not in the index. A
        query is unknown if it is likelier to be of none of its first three classes than of the
        first.

        Args:
            queries: As for `search`.
            unknown_rate: Instead, give a name to this share of the strangers, such as 0.1, and to
                all queries that are as near as those.
            top: How many classes to return. It changes no label.
            where: As for `search`.
            backend: As for `search`.
            parameters: As for `search`. An expanded index names queries exactly, and ignores them.

        Returns:
            Each query's label, and its candidates with their chances.

        Raises:
            ValueError: As for `search`; or no item has a label, or the classes that the metric
                did not learn from are too few to bear the rate out.

        Examples:
            >>> index = Index.build([[0, 0], [0, 1], [9, 9]], labels=["cat", "cat", "dog"])
            >>> index.identify([[1, 0], [8, 9]], top=2).candidates.tolist()
            [['cat', 'dog'], ['dog', 'cat']]
        """
        chosen_backend(backend, self.factory)
        top = check_count("top", top)
        with self._lock.reading():
            namer = self._searcher.part(as_filter(where)).namer
            namer.check_supports(unknown_rate)  # before any image is encoded
            return namer.answers(self._points(queries), top, unknown_rate, parameters)

    def _points(self, queries: Any) -> Array:
        return searchable(self.encode(queries).signatures, self._projection)

    def _loaded_encoder(self) -> Any:
        return self._encoder.load() if self._encoder.is_at_hand else None

    def save(self, path: PathLike) -> None:
        """Write one safetensors file with the metric, the items and all that is known of them.

        Raises:
            OSError: The file cannot be written, or another program has changed it since this index
                read or wrote it. One that is there stays whole.
        """
        with self._lock.reading():
            packed = self._contents.moved(storing(path)).packed()
        if (file := Path(path).resolve()) not in self._known_files or not file.exists():
            self._known_files[file] = contents.write(path, packed)
            return
        with alone(file, lambda: None):
            if checksum_of(file) not in (None, self._known_files[file]):
                raise FileExistsError(
                    f"{path}: has changed since this index was loaded or saved, and that would be "
                    "lost; load it again and repeat your changes, or save to another file"
                )
            self._known_files[file] = contents.write(path, packed)

    @classmethod
    def load(cls, path: PathLike, *, backend: str | None = None, encoder: Any = None) -> "Index":
        """Read what `save` or ``mxl index`` wrote.

        Args:
            path: The file.
            backend: With ``"torch"``, faiss is not imported, and the index must be exact.
            encoder: Your own network, if that made the signatures, so that the index takes images.

        Returns:
            The index.

        Raises:
            OSError: The file cannot be read.
            ValueError: It is damaged, is no index, or is from a newer release; or the encoder is
                not the one that it records.
        """
        checksum = checksum_of(path)
        index = cls(contents.read(path, backend, encoder))
        index._known_files[Path(path).resolve()] = checksum
        return index

    def __getstate__(self) -> dict[str, Any]:
        with self._lock.reading():
            return contents.pickled(self._contents.packed())

    def __setstate__(self, state: dict[str, Any]) -> None:
        Index.__init__(self, contents.unpickled(state))


def _read_only(cells: Array) -> Array:
    view = cells.view()
    view.flags.writeable = False
    return view


def _is_empty(values: Any) -> bool:
    if hasattr(values, "shape"):
        return tuple(values.shape[:1]) == (0,)
    return isinstance(values, Sized) and not isinstance(values, str) and not len(values)
