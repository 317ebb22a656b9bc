"""Rows that make a score mislead: failed encodings, and queries that are in the gallery."""

import warnings

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows, pieces
from mxl_torch._inputs.bits import warn_of_bits
from mxl_torch.retrieval.scoring.answer_key import AnswerKey


def zero_rows(signatures: Rows) -> Array:
    """The rows that are all zeros, unless that is an ordinary value, as among a few counts."""
    count, width = signatures.shape
    if width < 4:
        return np.zeros(0, np.int64)
    zero = np.concatenate([~signatures[piece].any(1) for piece in pieces(count, width)])
    if zero.any() and not zero.all():
        others = np.flatnonzero(~zero)
        sample = signatures[others[:: 1 + len(others) * width // 2**22]]
        if count * (sample == 0).mean(0).prod() > 0.1 * zero.sum():
            return np.zeros(0, np.int64)
    return np.flatnonzero(zero)


def warn_of_zeros(rows: Array, name: str, consequence: str) -> None:
    """Say how many `zero_rows` there are."""
    if len(rows):
        warnings.warn(
            f"{name}: {len(rows):,} {'row is' if len(rows) == 1 else 'rows are'} all zeros, "
            f"as after a failed encoding; the first is row {rows[0]}. {consequence}",
            stacklevel=4,
        )


def warn_of_suspects(queries: Rows, gallery: Rows | None, answer_key: AnswerKey) -> None:
    """Say what would make the scores of this search misleading."""
    warn_of_bits(queries)
    effect = "Such a row can be every query's nearest, which lowers the scores."
    warn_of_zeros(zero_rows(queries), "signatures", effect)
    if gallery is None:
        return
    warn_of_zeros(zero_rows(gallery), "gallery", effect)
    rows, twins = _twins(queries, gallery)
    counted = np.isin(rows, answer_key.answerable())[:, None]
    answer_key.leave_out(counted, False, rows, twins[:, None])
    if found := len(np.unique(rows[counted[:, 0]])):
        warnings.warn(
            f"{found:,} of the {len(queries):,} queries are also in the gallery, where they find "
            "themselves, so the scores mislead",
            stacklevel=3,
        )


def _twins(queries: Rows, gallery: Rows) -> tuple[Array, Array]:
    """The rows of queries and of items that are equal, but for what a transform can round.

    Such rows are neighbours along any line, so only those are compared.
    """
    width = queries.shape[1]
    centre = np.median(gallery[:: 1 + len(gallery) // 256].astype(np.float64), axis=0)
    line = np.random.default_rng(0).normal(size=width)

    def along(rows: Rows) -> Array:
        return np.concatenate([(rows[piece] - centre) @ line for piece in pieces(*rows.shape)])

    order = (places := along(gallery)).argsort()
    beside = places[order].searchsorted(along(queries))[:, None] + np.arange(-2, 2)
    candidates, equal = order[beside.clip(0, len(order) - 1)], np.empty(beside.shape, bool)
    for piece in pieces(len(queries), 4 * width):
        own = queries[piece, None] - centre
        gaps = np.abs(gallery[candidates[piece]] - centre - own).max(2)
        equal[piece] = gaps <= 1e-5 * np.abs(own).max(2)
        if width <= 2:  # on a line or a plane, rows come that close by chance, and counts coincide
            equal[piece] = (gaps == 0) & (queries[piece] % 1 != 0).any(1, keepdims=True)
    return np.nonzero(equal)[0], candidates[equal]
