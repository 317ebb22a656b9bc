"""Fingerprints of rows and classes, to recognise the data that a metric or checkpoint came from."""

import hashlib

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows
from mxl_torch.retrieval.duplicates.equal_rows import row_hashes

_SKETCH, _MOST_CLASSES = 1024, 200_000
# With so many rows in the range that a sketch covers, a tenth of them shared would show.
_TELLING = 40


def sketch(hashes: Array) -> Array:
    """The smallest hashes: a random sample of the rows, to check other sets against."""
    return np.unique(np.sort(hashes)[:_SKETCH])


def shared(signatures: Rows, sketched: Array) -> float:
    """An estimate of the share of these rows that are among the sketched ones."""
    hashes = row_hashes(signatures)
    sampled = hashes[hashes <= sketched.max(initial=0)]
    return float(np.isin(sampled, sketched).sum() / max(3, len(sampled)))


def may_share(signatures: Rows, sketched: Array) -> bool | None:
    """Whether any of these rows is among the sketched ones; None if the sample cannot tell."""
    hashes = row_hashes(signatures)
    if np.isin(hashes, sketched).any():
        return True
    told = len(sketched) < _SKETCH or (hashes <= sketched.max()).sum() >= _TELLING
    return False if told else None


def class_hashes(names: Array | None) -> Array | None:
    """A fingerprint of each of these distinct labels, unless they are too many to keep."""
    return None if names is None or len(names) > _MOST_CLASSES else label_hashes(names)


def are_known(labels: Array, known: Array) -> Array:
    """Which labels are among those that have the ``known`` fingerprints."""
    return np.isin(label_hashes(labels), known)


def label_hashes(labels: Array) -> Array:
    """A fingerprint of each label."""
    names, places = np.unique(labels, return_inverse=True)
    texts = (name.encode(errors="surrogatepass") for name in names.tolist())
    digests = b"".join(hashlib.blake2b(text, digest_size=8).digest() for text in texts)
    return np.frombuffer(digests, "<u8")[places]
