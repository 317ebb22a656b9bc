"""What `compare` is given, as one search for each metric or set of embeddings."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from mxl_torch._inputs.arrays import as_device
from mxl_torch._runtime.processes import Team
from mxl_torch.comparison.same_items import same_items
from mxl_torch.comparison.two_kinds import across_kinds
from mxl_torch.data import Dataset
from mxl_torch.data.alignment import as_dataset
from mxl_torch.data.images.datasets import embedded
from mxl_torch.data.images.embedding import Encoding
from mxl_torch.data.images.encoders import recorded_encoder
from mxl_torch.data.images.records import check_same_encoder
from mxl_torch.data.images.tuning.tuned import tuning_of, with_tuning
from mxl_torch.metric import Metric
from mxl_torch.retrieval.projection import checked_rows
from mxl_torch.retrieval.scoring.cautions import warn_of_misleading
from mxl_torch.retrieval.scoring.search import Search


@dataclass(frozen=True)
class Entry:
    """A search on signatures of its own, any metric for those, and any ``training`` rows.

    Its ``name`` is the caller's, or None where nothing was given by name.
    """

    name: str | None
    search: Search
    metric: Metric | None
    training: Dataset | None


def entries_of(
    signatures: Any, gallery: Any, training: Any, metric: Any, seed: int, **matches: Any
) -> list[Entry]:
    """Their searches have the same items and one answer key. ``matches`` go to `Search.of`."""
    names = _names(signatures, metric, gallery=gallery, training=training)
    metrics, queries, galleries, trained = [], {}, {}, {}
    for name in names:
        own, rows, items, seen = (
            value[name] if isinstance(value, Mapping) else value
            for value in (metric, signatures, gallery, training)
        )
        for what, value, kind in (("metric", own, Metric), ("training", seen, Dataset)):
            if not isinstance(value, kind | None):
                raise TypeError(f"{what} must be a {kind.__name__}, got {type(value).__name__}")
        with naming(name):
            like = own.source if own else None
            if name is not None and like:
                rows, items, seen = (_by_its_encoder(one, like) for one in (rows, items, seen))
            queries[repr(name)] = rows = as_dataset(rows, like)
            if own:
                checked_rows(rows.signatures[:1], own.dim, "metric", like)
            if items is not None:
                galleries[f"the gallery of {name!r}"] = as_dataset(
                    items, like or rows.source, "gallery"
                )
            if seen is not None:
                trained[f"the training rows of {name!r}"] = seen
        metrics.append(own)

    entries: list[Entry] = []
    sides = (
        same_items(sets) if sets else [None] * len(names) for sets in (queries, galleries, trained)
    )
    for name, own, rows, items, seen in zip(names, metrics, *sides, strict=True):
        with naming(name):
            search, among = Search.of(rows, gallery=items, **matches), None
            if seen is not None and search.gallery is None:
                among = Search.of(seen, unlabelled=matches["unlabelled"], like=rows.source)
                checked_rows(among.queries.signatures[:1], rows.signatures.shape[1], "search")
            if entries:
                search = replace(search, answer_key=entries[0].search.answer_key)
            else:
                search = across_kinds(search, own, among, seed)
            warn_of_misleading(search.queries, search.gallery, search.answer_key)
        entries.append(Entry(name, search, own, among.queries if among else None))
    return entries


@contextmanager
def naming(name: str | None) -> Iterator[None]:
    """Put an entry's name in front of the errors that it causes."""
    try:
        yield
    except ValueError as error:
        if name is None:
            raise
        raise ValueError(f"{name}: {error}") from error


def _names(signatures: Any, metric: Any, **others: Any) -> list[Any]:
    """Those of the dictionaries, which must agree; or just None."""
    if isinstance(metric, list | tuple):
        raise TypeError('give several metrics by name, as in metric={"old": a, "new": b}')
    given = {"signatures": signatures, "metric": metric, **others}
    named = {what: [*value] for what, value in given.items() if isinstance(value, Mapping)}
    first, names = next(iter(named.items()), ("", [None]))
    if named and (not names or None in names):
        raise ValueError(f"{first} must have at least one entry, and a name for each")
    for what, own in named.items():
        if {*own} != {*names}:
            raise ValueError(f"{what} has the names {own}, but {first} has {names}")
    for what, value in others.items():
        if value is not None and (what in named) != ("signatures" in named):
            raise ValueError(
                f"each set of embeddings searches its own {what}, "
                f"so give both signatures and {what} by name, or neither"
            )
    return names


def _by_its_encoder(rows: Any, like: dict[str, Any]) -> Any:
    """Photos that another network encoded, as the one of the source ``like`` encodes them."""
    if not isinstance(rows, Dataset) or not ("encoder" in like and "encoder" in rows.source):
        return rows
    try:
        check_same_encoder(*(with_tuning(one, None)["encoder"] for one in (rows.source, like)))
    except ValueError:
        if rows.files is None:
            raise
        before = rows._encoding or Encoding(as_device(None))
        encoder = recorded_encoder(like["encoder"], before.device)
        encoding = Encoding(before.device, before.cache, encoder)
        return embedded(rows, encoding, Team(), tuning_of(like), 0, False)
    return rows
