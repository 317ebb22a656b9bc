"""Fingerprints of rows, to recognise the data that a metric or checkpoint came from."""

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows
from mxl_torch.retrieval.duplicates.equal_rows import row_hashes

_SKETCH = 1024


def sketch(hashes: Array) -> Array:
    """The smallest hashes: a random sample of the rows, to check other sets against."""
    return np.unique(np.sort(hashes)[:_SKETCH])


def shared(signatures: Rows, sketched: Array) -> float:
    """An estimate of the share of these rows that are among the sketched ones."""
    hashes = row_hashes(signatures)
    sampled = hashes[hashes <= sketched.max(initial=0)]
    return float(np.isin(sampled, sketched).sum() / max(3, len(sampled)))
