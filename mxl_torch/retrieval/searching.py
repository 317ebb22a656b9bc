"""The searches of an index's contents, with what they can keep until those change."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from mxl_torch._inputs.arrays import Array, check_distance
from mxl_torch._inputs.metadata import Filter, matching
from mxl_torch._runtime.arguments import argument
from mxl_torch.data.images.tuning.tuned import frozen_part
from mxl_torch.retrieval import words
from mxl_torch.retrieval.contents import Contents
from mxl_torch.retrieval.naming.namer import Namer
from mxl_torch.retrieval.projection import searchable
from mxl_torch.retrieval.results import Neighbours, by_piece, neighbours
from mxl_torch.retrieval.search.stores import Search

_FILTERS = 4  # that are kept ready, each with a copy of its items


class Wanted(NamedTuple):
    """How many items, within what distance and filter, and how to search for them."""

    k: int
    limit: float
    where: Filter
    backend: str
    settings: str


class Part:
    """The items that a filter lets through."""

    def __init__(self, contents: Contents, where: Filter, whole: "Part | None") -> None:
        self._contents, self._whole, catalogue = contents, whole, contents.catalogue
        columns = {"label": catalogue.labels} | catalogue.items.metadata
        self.mask = matching(columns, where) if where else None
        self.count = len(catalogue.ids) if self.mask is None else int(self.mask.sum())

    @cached_property
    def search(self) -> Search:
        store = self._contents.store
        return store.search if self.mask is None else store.among(np.flatnonzero(self.mask))

    @cached_property
    def namer(self) -> Namer:
        return Namer(self._contents, self.mask, self._whole.namer if self._whole else None)


class Searcher:
    def __init__(self, contents: Contents) -> None:
        self._contents, whole = contents, Part(contents, (), None)
        self.part: Callable[[Filter], Part] = lru_cache(_FILTERS)(
            lambda where: Part(contents, where, whole) if where else whole
        )

    def near(self, points: Array, wanted: Wanted) -> Neighbours:
        """A filter changes what is found, and never how wide the result is."""
        part, k = self.part(wanted.where), min(wanted.k, len(self._contents.store))
        found = by_piece(
            lambda piece: part.search(piece, min(k, part.count), wanted.backend, wanted.settings),
            points,
            min(k, part.count),
        )
        return neighbours(self._contents.catalogue, *found, wanted.limit, k)

    def points_of(self, ids: Any) -> Array:
        """Those of some of its own items."""
        contents, rows = self._contents, self._contents.catalogue.rows_of(ids)
        if not len(rows):
            raise ValueError("item must be an id, or a list of such")
        if (kept := contents.catalogue.items.signatures).shape[1] and kept.dtype != np.float16:
            return searchable(kept[rows], contents.projection)
        if (points := contents.store.points_of(rows)) is None:
            raise ValueError(
                f"a {contents.factory} index cannot search from its own items; "
                "end the factory with ,RFlat"
            )
        return points

    @cached_property
    def _named(self) -> words.Named:
        return words.Named(self._contents.catalogue.ids, self._contents.catalogue.labels)

    def by_words(self, texts: list[str], vectors: Array | None, wanted: Wanted) -> Neighbours:
        """``vectors`` has the texts' signatures, if the encoder reads words."""
        k = min(wanted.k, len(self._contents.store))
        squares, rows = np.full((len(texts), k), np.nan), np.full((len(texts), k), -1)
        for number, text in enumerate(texts):
            found, every = self._for_text(
                text, None if vectors is None else vectors[number], wanted
            )
            squares[number, : len(found)], rows[number, : len(found)] = every[found], found
        return neighbours(self._contents.catalogue, squares, rows, np.inf, k)

    def _for_text(self, text: str, vector: Array | None, wanted: Wanted) -> tuple[Array, Array]:
        """The rows that it finds, and every item's squared distance from it."""
        contents, mask, grades = (
            self._contents,
            self.part(wanted.where).mask,
            self._named.grades(text),
        )
        kept, squares = contents.catalogue.items.signatures, np.full(len(grades), np.nan)
        if vector is not None:
            squares = words.squares_by_angle(frozen_part(kept, contents.source), vector)
        elif not grades.any():
            raise words.unread(text, contents.source)
        able = ((grades > 0) | (squares <= wanted.limit**2)) & (True if mask is None else mask)
        rows = np.flatnonzero(able)[np.lexsort((squares[able], -grades[able]))][: wanted.k]
        if vector is not None and contents.projection.is_learned and len(rows):
            first = rows[: max(1, np.count_nonzero(grades[rows]))]
            point = searchable(kept[rows[:1]], contents.projection)
            near = self.near(point, wanted._replace(limit=np.inf)).rows[0]
            rows = np.r_[first, near[(near >= 0) & able[near] & ~np.isin(near, first)]][: wanted.k]
        return rows, squares


def limit_of(contents: Contents, max_distance: float | None) -> float:
    """A caller's limit, unless this index's distances are not those that it was meant for."""
    limit = np.inf if max_distance is None else check_distance(max_distance)
    if limit < np.inf and contents.expand:
        raise ValueError(
            f"{argument('max_distance')} does not go with an expanded index, whose distances "
            "depend on the other items; to turn unknown queries away, use identify"
        )
    if limit < np.inf and not contents.is_faithful:
        raise ValueError(
            f"{argument('max_distance')} does not go with a {contents.factory} index, which "
            "changes the distances; end the factory with ,RFlat"
        )
    return limit
