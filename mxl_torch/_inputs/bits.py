"""Binary embeddings that are stored eight bits to a byte."""

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows, pieces
from mxl_torch._inputs.stack import Stack
from mxl_torch._runtime.arguments import argument


def how_to_unpack() -> str:
    """The remedy, for the end of a message."""
    in_python = argument("packed_bits", True, flag="")
    return (
        f"use np.unpackbits(signatures.astype(np.uint8), axis=1), or read them with {in_python}"
        if in_python
        else f"give {argument('packed_bits', True)}"
    )


def unpacked(signatures: Rows, name: str) -> Stack:
    """Eight columns of 0 and 1 for each byte. Their squared distance is the Hamming distance."""
    for piece in pieces(*signatures.shape):
        if not _are_bytes(signatures[piece]):
            raise ValueError(
                f"{name}: packed bits are whole numbers from 0 to 255, or from -128 to 127, "
                f"but these run from {signatures[piece].min():g} to {signatures[piece].max():g}"
            )
    return Stack([signatures], _bits)


def _bits(rows: Array) -> Array:
    """A negative byte is taken in two's complement, so no row's bits depend on the other rows."""
    return np.unpackbits(rows.astype(np.int16).astype(np.uint8), axis=1)


def _are_bytes(rows: Array) -> bool:
    low, high = float(rows.min()), float(rows.max())
    return low >= -128 and high <= (255 if low >= 0 else 127) and not (rows % np.float32(1)).any()


def check_not_bits(signatures: Rows) -> None:
    """Refuse bytes whose lowest bits say as much as their highest, as a number's never do.

    The test is statistical, and can miss a few short rows.
    """
    count, width = signatures.shape
    if count < 16 or width < 4 or not _are_bytes(signatures[:16]):
        return
    sample = signatures[:: 1 + count // 2048][:, :: 1 + width // 256]
    if not _are_bytes(sample):
        return
    values = sample.astype(np.int16).astype(np.uint8)
    shares = np.bincount(values.ravel()) / values.size
    if -(shares[shares > 0] * np.log2(shares[shares > 0])).sum() < 6.5:
        return  # counts, or pixels on a plain background
    lowest = np.concatenate([values >> bit & 1 for bit in range(3)], 1)
    chance = 2 / lowest.size  # the standard deviation of `_structure` for random bits
    if _structure(lowest) > max(_structure(values >> 7) / 3, 8 * chance):
        raise ValueError(
            "the signatures look like bits packed into bytes, which have no meaning as numbers; "
            f"{how_to_unpack()}. If they are numbers, divide them by 255"
        )


def _structure(bits: Array) -> float:
    """The mean squared agreement between two columns of bits, less what chance gives."""
    signs = 2.0 * bits - 1
    agreement = (signs.T @ signs / len(signs))[np.triu_indices(bits.shape[1], 1)]
    return float((agreement**2).mean() - 1 / len(signs))
