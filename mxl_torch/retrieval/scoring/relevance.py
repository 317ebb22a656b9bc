"""The one answer to "does this item match this query?", for training and for scoring alike."""

from typing import Protocol

import numpy as np

from mxl_torch._inputs.arrays import Array, pieces


class Relevance(Protocol):
    """Which items match which queries. Both go by their row numbers."""

    def matches(self, queries: Array, items: Array | slice = ...) -> Array:
        """``(q, k)`` booleans for ``(q,)`` queries.

        ``items`` is ``(k,)`` or a slice if the queries share them, and otherwise ``(q, k)``.
        """

    def counts(self, queries: Array) -> Array:
        """For each of these queries, how many items match it."""

    def links(self) -> Array:
        """A quick estimate of all queries' `counts`: an item counts for each label it shares."""

    def within(self, query_groups: Array, item_groups: Array) -> "Relevance":
        """Only those matches whose two rows are in one group. Groups are numbered from 0."""


class SameClass:
    """An item matches the queries of its class. Classes are numbered from 0.

    Without ``item_codes``, the queries are the items too, and each matches itself.
    """

    def __init__(self, query_codes: Array, item_codes: Array | None = None) -> None:
        self._queries = query_codes.astype(np.int32)
        self._items = self._queries if item_codes is None else item_codes.astype(np.int32)

    def matches(self, queries: Array, items: Array | slice = slice(None)) -> Array:
        return self._queries[queries, None] == self._items[items]

    def counts(self, queries: Array) -> Array:
        return self.links()[queries]

    def links(self) -> Array:
        return np.bincount(self._items, minlength=self._queries.max() + 1)[self._queries]

    def within(self, query_groups: Array, item_groups: Array) -> "SameClass":
        return SameClass(*_crossed(self._queries, query_groups, self._items, item_groups))


class Lists:
    """A list of numbers for each of ``count`` rows: ``values[i]`` is in that of ``rows[i]``."""

    def __init__(self, count: int, rows: Array, values: Array) -> None:
        self.order = np.lexsort((values, rows))
        self.count, self.rows, self.values = count, rows[self.order], values[self.order]
        self.sizes = np.bincount(rows, minlength=count)
        self.starts = self.sizes.cumsum() - self.sizes

    def entries(self, rows: Array | slice) -> tuple[Array, Array]:
        """For every value of these rows: its row's place among them, and its own in ``values``."""
        sizes = self.sizes[rows]
        places = np.arange(len(sizes)).repeat(sizes)
        return places, np.arange(len(places)) + (self.starts[rows] - sizes.cumsum() + sizes)[places]

    def of(self, rows: Array | slice) -> tuple[Array, Array]:
        """For every value of these rows: its row's place among them, and the value."""
        places, entries = self.entries(rows)
        return places, self.values[entries]


class SharedTag:
    """An item matches the queries with which it shares a tag. Tags are numbered from 0."""

    def __init__(self, query_tags: Lists, item_tags: Lists) -> None:
        self._queries, self._items = query_tags, item_tags
        self._tags = int(max(query_tags.values.max(initial=0), item_tags.values.max(initial=0))) + 1

    def matches(self, queries: Array, items: Array | slice = slice(None)) -> Array:
        places, tags = self._queries.of(queries)
        if not isinstance(items, slice) and items.ndim == 2:
            cells, theirs = self._items.of(items.ravel())
            asked = cells // items.shape[1] * self._tags + theirs
            found = np.zeros(items.size, bool)
            found[cells[np.isin(asked, places * self._tags + tags)]] = True
            return found.reshape(items.shape)
        # A tag's queries are the bits of one row, so an item takes one OR for each of its tags.
        distinct, tags = np.unique(tags, return_inverse=True)
        asking, slots = np.zeros((len(distinct), len(queries)), bool), np.full(self._tags, -1)
        asking[tags, places], slots[distinct] = True, np.arange(len(distinct))
        columns, theirs = self._items.of(items)
        columns, theirs = columns[slots[theirs] >= 0], slots[theirs[slots[theirs] >= 0]]
        starts, bits = np.flatnonzero(np.diff(columns, prepend=-1)), np.packbits(asking, axis=1)
        packed = np.zeros((len(self._items.sizes[items]), bits.shape[1]), np.uint8)
        packed[columns[starts]] = np.bitwise_or.reduceat(bits[theirs], starts)
        return np.unpackbits(packed.T, axis=0, count=len(queries)).view(bool)

    def counts(self, queries: Array) -> Array:
        blocks = pieces(len(queries), self._items.count, 2**25)
        return np.concatenate([self.matches(queries[block]).sum(1) for block in blocks])

    def links(self) -> Array:
        shared = np.bincount(self._items.values, minlength=self._tags)[self._queries.values]
        return np.bincount(self._queries.rows, shared, self._queries.count).astype(np.int64)

    def within(self, query_groups: Array, item_groups: Array) -> "SharedTag":
        ours, theirs = self._queries, self._items
        tags = _crossed(
            ours.values, query_groups[ours.rows], theirs.values, item_groups[theirs.rows]
        )
        return SharedTag(
            Lists(ours.count, ours.rows, tags[0]), Lists(theirs.count, theirs.rows, tags[1])
        )


class Listed:
    """The matches are a list of ``(m, 2)`` distinct pairs of a query and an item, with grades."""

    def __init__(self, queries: int, items: int, pairs: Array, grades: Array | None = None) -> None:
        self._lists, self._items = Lists(queries, pairs[:, 0], pairs[:, 1]), items
        self._grades = np.ones(len(pairs)) if grades is None else grades[self._lists.order]

    def graded(self, queries: Array) -> tuple[Array, Array, Array]:
        """For each match of these queries: its query's place among them, its item and its grade."""
        places, entries = self._lists.entries(queries)
        return places, self._lists.values[entries], self._grades[entries]

    def matches(self, queries: Array, items: Array | slice = slice(None)) -> Array:
        places, theirs = self._lists.of(queries)
        if isinstance(items, slice):
            found = np.zeros((len(queries), self._items), bool)
            found[places, theirs] = True
            return found[:, items]
        if items.ndim == 2:
            asked = np.arange(len(queries))[:, None] * self._items + items
            return np.isin(asked, places * self._items + theirs)
        distinct, columns = np.unique(items, return_inverse=True)
        found, shown = np.zeros((len(queries), len(distinct)), bool), np.isin(theirs, distinct)
        found[places[shown], distinct.searchsorted(theirs[shown])] = True
        return found[:, columns]

    def counts(self, queries: Array) -> Array:
        return self._lists.sizes[queries]

    def links(self) -> Array:
        return self._lists.sizes

    def within(self, query_groups: Array, item_groups: Array) -> "Listed":
        lists = self._lists
        kept = query_groups[lists.rows] == item_groups[lists.values]
        pairs = np.c_[lists.rows, lists.values][kept]
        return Listed(lists.count, self._items, pairs, self._grades[kept])


def _crossed(
    query_codes: Array, query_groups: Array, item_codes: Array, item_groups: Array
) -> list[Array]:
    """For the queries and for the items, one number for each combination of a code and a group."""
    codes, groups = np.r_[query_codes, item_codes], np.r_[query_groups, item_groups]
    crossed = np.unique(codes.astype(np.int64) * (groups.max() + 1) + groups, return_inverse=True)
    return np.split(crossed[1], [len(query_codes)])
