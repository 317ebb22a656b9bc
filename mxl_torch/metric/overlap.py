"""Fingerprints of rows, to recognise the data that a metric or checkpoint came from."""

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows, pieces

_SKETCH = 1024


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


def sketch(hashes: Array) -> Array:
    """The smallest hashes: a random sample of the rows, to check other sets against."""
    return np.unique(np.sort(hashes)[:_SKETCH])


def shared(signatures: Rows, sketched: Array) -> float:
    """An estimate of the share of these rows that are among the sketched ones."""
    hashes = row_hashes(signatures)
    sampled = hashes[hashes <= sketched.max(initial=0)]
    return float(np.isin(sampled, sketched).sum() / max(3, len(sampled)))
