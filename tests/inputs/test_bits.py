import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

from mxl_torch import Index, evaluate, fit
from mxl_torch._inputs.bits import check_not_bits
from mxl_torch.data import read

RNG = np.random.default_rng(0)
LABELS = np.arange(300) % 15
FLOATS = RNG.normal(size=(15, 128))[LABELS] + 1.2 * RNG.normal(size=(300, 128))
BITS = FLOATS > 0
PACKED = np.packbits(BITS, 1)
STORED = {
    "unsigned": PACKED,
    "shifted": (PACKED.astype(int) - 128).astype(np.int8),
    "cast": PACKED.view(np.int8),
    "from a table": PACKED.astype(float),
}


@pytest.mark.parametrize("name", STORED)
def test_packed_bits_are_searched_by_hamming_distance(mxl, name):
    np.savez("x", signatures=STORED[name], labels=LABELS)
    assert "--packed-bits" in mxl("eval x.npz", fails=True).stderr
    scored = mxl("eval x.npz --packed-bits --json")
    assert json.loads(scored.stdout)["euclidean"] == evaluate(BITS, LABELS)
    assert "bits" not in scored.stderr

    mxl("index x.npz --packed-bits")
    results = json.loads(mxl("search index.safetensors x.npz --json").stdout)["results"]
    found = [[round(item["distance"] ** 2) for item in own["neighbours"]] for own in results]
    assert_array_equal(found, np.sort(128 * cdist(BITS, BITS, "hamming"))[:, :10])


def test_bits_that_were_saved_unpacked_are_not_unpacked_again(mxl):
    np.save("x", PACKED)
    mxl("embed x.npy --packed-bits -o bits.npz")
    assert_array_equal(read("bits.npz", packed_bits=True).signatures, BITS)


def test_python_is_told_too(tmp_path):
    for call in (Index.build, lambda rows: fit(rows, LABELS, steps=1, progress=False)):
        with pytest.raises(ValueError, match=r"bits packed into bytes.*np.unpackbits"):
            call(PACKED)
    with pytest.raises(ValueError, match="if they are packed bits"):
        Index.build(BITS).search(PACKED)
    np.save(tmp_path / "x", FLOATS)
    with pytest.raises(ValueError, match="packed bits are whole numbers"):
        read(tmp_path / "x.npy", packed_bits=True)


@pytest.mark.parametrize(
    "rows",
    [
        (FLOATS * 25).clip(-128, 127).astype(np.int8),
        (FLOATS.argsort(0).argsort(0) * 256 // 300).astype(np.uint8),
        (128 + 600 * gaussian_filter(FLOATS, (0, 5))).clip(0, 255).astype(np.uint8),
        (FLOATS * 60).clip(0, 255).astype(np.uint8),
        RNG.integers(256, size=(300, 16)),
        RNG.poisson(np.exp(FLOATS / 2)),
    ],
    ids=["quantised", "equalised", "pixels", "half zeros", "noise", "counts"],
)
def test_bytes_that_are_numbers_draw_no_warning(rows, recwarn):
    check_not_bits(rows)
    assert not recwarn.list
