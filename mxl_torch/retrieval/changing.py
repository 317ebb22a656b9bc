"""Making an index's contents, and changing their items. After an error, nothing has changed."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows, as_text, pieces
from mxl_torch._inputs.bits import check_not_bits
from mxl_torch._inputs.metadata import as_list, as_metadata
from mxl_torch._inputs.stack import Stack
from mxl_torch.data.alignment import as_dataset
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.images.models.custom import code_of
from mxl_torch.data.images.tuning.tuned import frozen_part
from mxl_torch.retrieval.catalogue import Catalogue, as_item_labels, warn_of_repeats
from mxl_torch.retrieval.contents import Contents
from mxl_torch.retrieval.naming.calibration import Calibration
from mxl_torch.retrieval.projection import checked_rows, plain_projection, searchable
from mxl_torch.retrieval.scoring.cautions import zero_rows
from mxl_torch.retrieval.search import building
from mxl_torch.retrieval.search.distances import Distance
from mxl_torch.retrieval.words import reads_words

# The new contents, and what is still to be done to the store that they share with the old
Change = tuple[Contents, Callable[[], None]]
MOST_KEPT = 2**30  # bytes of signatures that a new index keeps for a later fit


def built(
    signatures: Any, metric: Any, source: Any, factory: str, expand: int, **given: Any
) -> Contents:
    """For the arguments of `Index.build`."""
    if metric is None:
        rows = as_dataset(signatures)
        check_not_bits(rows.signatures)
    else:
        rows = checked_rows(signatures, metric.dim, "metric", metric.source)
    own = {"encoder": record} if code_of(record := rows.source.get("encoder")) is not None else {}
    rows = replace(rows, source=((metric and metric.source) or source or rows.source) | own)
    items = _described(rows, np.zeros(0, str), **given)
    if given["ids"] is not None or rows.ids is not None:
        warn_of_repeats(items.names())
    _check_not_zero(items, None)
    return indexed(items, metric, factory, expand)


def indexed(items: Dataset, metric: Any, factory: str, expand: int) -> Contents:
    """For items that have their ids, labels and source."""
    signatures, source = items.signatures, items.source
    assert items.labels is not None
    if metric is None:
        projection = plain_projection(signatures, source, centred="L2norm" not in factory)
    else:
        projection = metric._projection
    store = building.built(signatures, projection, factory, expand)
    calibration = metric._calibration() if metric else Calibration()
    calibration, seen = calibration.meeting(frozen_part(signatures, source), items.labels)
    recipe = metric._recipe() if metric else {}
    made = Contents(factory, source, projection, store, Catalogue(items, seen), calibration, recipe)
    kept = _kept(signatures, _kept_type(made, signatures))
    return replace(made, catalogue=Catalogue(replace(items, signatures=kept, source={}), seen))


def _kept_type(contents: Contents, signatures: Rows) -> Any:
    """That in which the signatures are kept, for a later fit or for a search by words; or None."""
    size = signatures.shape[0] * signatures.shape[1] * signatures.dtype.itemsize
    is_small = contents.distance in (Distance.EXACT, Distance.UNIT) and size <= MOST_KEPT
    if reads_words(contents.source):
        return np.float32 if is_small else np.float16
    return (
        signatures.dtype.newbyteorder("=") if is_small and not contents.holds_signatures else None
    )


def _kept(signatures: Rows, dtype: Any) -> Array:
    """A copy, which has no columns without a type."""
    kept = np.empty((len(signatures), signatures.shape[1] if dtype else 0), dtype or np.float32)
    for piece in pieces(*kept.shape) if dtype else ():
        with np.errstate(over="ignore"):
            kept[piece] = np.nan_to_num(signatures[piece].astype(dtype), copy=False)
    return kept


def _described(rows: Dataset, others: Array, ids: Any, labels: Any, metadata: Any) -> Dataset:
    """What an index keeps of some rows. The caller's arguments come before a dataset's own."""
    count = len(rows)
    return Dataset(
        rows.signatures,
        as_item_labels(rows.labels if labels is None else labels, count, others),
        as_text(rows.names() if ids is None else as_list(ids), count, "ids"),
        files=None if rows.files is None else np.asarray(rows.files),
        source=rows.source,
        groups=None if rows.groups is None else as_text(rows.groups, count, "groups", blanks=True),
        metadata=as_metadata(rows.metadata, count)
        | as_metadata({} if metadata is None else metadata, count),
        _boxes=rows._boxes,
    )


def _check_not_zero(items: Dataset, others: Rows | None) -> None:
    """Refuse failed encodings. ``others`` show whether such rows are usual, as among counts."""
    if items.files is not None:  # a black picture is one
        return
    rows: Rows = items.signatures
    if others is not None and len(others):
        rows = Stack([rows, others[:: 1 + len(others) // 1000]])
    if (zeros := (found := zero_rows(rows))[found < len(items)]).size:
        more = f", and so are {len(zeros) - 1:,} more" if len(zeros) > 1 else ""
        raise ValueError(
            f"the item {str(items.names()[zeros[0]])!r} is all zeros, as after a failed encoding"
            f"{more}; such a row would lead unrelated searches, so leave it out"
        )


def added(old: Contents, rows: Dataset, ids: Any, labels: Any, metadata: Any) -> Change:
    catalogue, points = old.catalogue, searchable(rows.signatures, old.projection)
    # Row numbers in one file would clash with those in another, so the index gives them out.
    if ids is None and (rows.ids is None or rows._numbered):
        ids = catalogue.numbers(len(rows))
    items = _described(rows, catalogue.labels, ids, labels, metadata)
    _check_not_zero(items, old.signatures())
    assert items.labels is not None
    calibration, seen = old.calibration.meeting(
        frozen_part(rows.signatures, old.source), items.labels
    )
    dtype = (before := catalogue.items.signatures).dtype
    dtype = dtype if dtype.kind == "f" else np.result_type(dtype, rows.signatures.dtype)
    kept = _kept(rows.signatures, dtype if before.shape[1] else None)
    catalogue = catalogue.extended(replace(items, signatures=kept, source={}), seen)
    return replace(old, catalogue=catalogue, calibration=calibration), partial(
        old.store.add, points
    )


def removed(old: Contents, ids: Any) -> Change:
    kept, catalogue = old.catalogue.without(ids)
    return replace(old, catalogue=catalogue), partial(old.store.keep, kept)


def relabelled(old: Contents, ids: Any, labels: Any) -> Change:
    """A class whose items mostly come from those that the metric was trained on is such a class."""
    catalogue = old.catalogue.relabelled(ids, labels)
    names, codes, sizes = np.unique(catalogue.labels, return_inverse=True, return_counts=True)
    renamed = 2 * np.bincount(codes, old.calibration.are_trained(old.catalogue.labels)) > sizes
    calibration = old.calibration.with_trained(names[renamed])
    return replace(old, catalogue=catalogue, calibration=calibration), lambda: None
