"""Finding the rows that are equal: for `fit`, for `find_duplicates`, and between a search's sides.

Each row gets a key that equal rows share. Only rows whose keys lie side by side are compared.
"""

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows, pieces
from mxl_torch.retrieval.duplicates.chains import ties


def equal_rows(left: Rows, right: Rows, pairs: Array, rounding: float = 0) -> Array:
    """Those of the ``(m, 2)`` pairs of a left and a right row that are equal.

    Their values may differ by a share ``rounding`` of the left row's distance from a typical row.
    """
    centre = _centre(right) if rounding else 0
    equal = np.empty(len(pairs), bool)
    for piece in pieces(len(pairs), left.shape[1], 2**20):
        ours, theirs = left[pairs[piece, 0]], right[pairs[piece, 1]]
        if rounding:
            ours, theirs = ours - centre, theirs - centre
            equal[piece] = np.abs(ours - theirs).max(1) <= rounding * np.abs(ours).max(1)
        else:
            equal[piece] = (ours == theirs).all(1)
    return pairs[equal]


def exact_copies(signatures: Rows, hashes: Array, rows: Array) -> Array:
    """Pairs of one of these rows and the first of them that equals it, given `row_hashes`."""
    pairs = ties(hashes[rows], rows)
    return equal_rows(signatures, signatures, pairs[pairs[:, 0] != pairs[:, 1]])


def rounded_copies(queries: Rows, gallery: Rows) -> Array:
    """Pairs of a query and an item that are equal, but for what a transform can round.

    Their key is their place along a line.
    """
    width, centre = queries.shape[1], _centre(gallery)
    line = np.random.default_rng(0).normal(size=width)

    def along(rows: Rows) -> Array:
        return np.concatenate([(rows[piece] - centre) @ line for piece in pieces(*rows.shape)])

    order = (places := along(gallery)).argsort()
    beside = places[order].searchsorted(along(queries))[:, None] + np.arange(-2, 2)
    pairs = np.c_[np.arange(len(queries)).repeat(4), order.take(beside.ravel(), mode="clip")]
    if width > 2:
        return equal_rows(queries, gallery, pairs, 1e-5)
    # On a line or a plane, rows come that close by chance, and counts coincide.
    pairs = equal_rows(queries, gallery, pairs)
    return pairs[(queries[pairs[:, 0]] % 1 != 0).any(1)]


def _centre(rows: Rows) -> Array:
    return np.median(rows[:: 1 + len(rows) // 256].astype(np.float64), axis=0)


def row_hashes(signatures: Rows) -> Array:
    """A 64-bit hash of each row's single-precision values. Saved sketches depend on this rule."""
    weights = _mix(np.arange(1, signatures.shape[1] + 1, dtype=np.uint64)) | np.uint64(1)
    hashes = np.empty(len(signatures), np.uint64)
    for piece in pieces(len(signatures), signatures.shape[1], 2**18):
        with np.errstate(over="ignore"):
            bits = signatures[piece].astype(np.float32).view(np.uint32).astype(np.uint64)
        hashes[piece] = bits @ weights
    return _mix(hashes)


def _mix(values: Array) -> Array:
    for _ in range(2):
        values = (values ^ values >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15)
    return values
