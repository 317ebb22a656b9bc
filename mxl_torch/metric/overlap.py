"""Fingerprints of rows and classes, to recognise the data that a metric or checkpoint came from."""

import hashlib

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows
from mxl_torch.retrieval.duplicates.equal_rows import row_hashes

_SKETCH, _MOST_CLASSES = 1024, 200_000


def sketch(hashes: Array) -> Array:
    """The smallest hashes: a random sample of the rows, to check other sets against."""
    return np.unique(np.sort(hashes)[:_SKETCH])


def shared(signatures: Rows, sketched: Array) -> float:
    """An estimate of the share of these rows that are among the sketched ones."""
    hashes = row_hashes(signatures)
    sampled = hashes[hashes <= sketched.max(initial=0)]
    return float(np.isin(sampled, sketched).sum() / max(3, len(sampled)))


def class_hashes(names: Array | None) -> Array | None:
    """A fingerprint of each of these distinct labels, unless they are too many to keep."""
    return None if names is None or len(names) > _MOST_CLASSES else _hashed(names)


def are_known(labels: Array, known: Array) -> Array:
    """Which labels are among those that have the ``known`` fingerprints."""
    names, places = np.unique(labels, return_inverse=True)
    return np.isin(_hashed(names), known)[places]


def _hashed(names: Array) -> Array:
    texts = (name.encode(errors="surrogatepass") for name in names.tolist())
    digests = b"".join(hashlib.blake2b(text, digest_size=8).digest() for text in texts)
    return np.frombuffer(digests, "<u8").copy()
