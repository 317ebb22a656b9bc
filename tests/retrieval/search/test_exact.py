import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from mxl_torch.retrieval.search import exact

RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=(3000, 16))
GALLERIES = {
    "plain": NOISE,
    "a price": np.c_[RNG.integers(1, 11, 3000) * 1e4, NOISE[:, 1:]],
    "a timestamp": np.c_[RNG.integers(1, 4, 3000) * 2.0**33, NOISE[:, 1:]],
    "near duplicates": NOISE[np.arange(3000) % 30] * (1 + 1e-6 * NOISE),
    "copies": NOISE[np.arange(3000) % 30],
    "a grid": NOISE[:, :3].round(),
}


@pytest.mark.parametrize("backend", ["faiss", "torch"])
@pytest.mark.parametrize("name", GALLERIES)
def test_a_batch_gets_the_true_neighbours(name, backend, monkeypatch):
    pieces = exact.pieces
    monkeypatch.setattr(exact, "pieces", lambda rows, width, _=0: pieces(rows, width, 2**18))
    items = GALLERIES[name].astype(np.float32)
    distances = cdist(items[:300], items, "sqeuclidean")
    squares, rows = exact.search(items, items[:300], 5, backend)
    assert_array_equal(rows, distances.argsort(kind="stable")[:, :5])
    assert_allclose(squares, np.sort(distances)[:, :5], rtol=1e-12)
