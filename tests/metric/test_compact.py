import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from pages import Page
from scipy.spatial.distance import pdist

from mxl_torch import Metric, compare, evaluate, fit, load
from mxl_torch.metric.compact import Extent, compacted

SAVED = Path(__file__).parents[1] / "saved"
RNG, LABELS = np.random.default_rng(0), np.arange(900) % 30
ROWS = 500 + 40 * (RNG.normal(size=(30, 44))[LABELS] + 1.2 * RNG.normal(size=(900, 44)))


def learned(form, **options):
    return fit(
        ROWS[:600], LABELS[:600], form=form, holdout="none", steps=10, progress=False, **options
    )


@pytest.mark.parametrize("form", ["linear", "cosine", "hybrid"])
def test_small_vectors_keep_the_distances_whatever_the_batch(form, tmp_path):
    learned(form).save(tmp_path / "metric")
    metric, rows = load(tmp_path / "metric"), ROWS[600:]
    points = metric.transform(rows)
    assert_allclose(metric.transform(rows, dtype="float16"), points, rtol=1e-3, atol=1e-4)
    bytes_ = metric.transform(rows, dtype="int8")
    assert_allclose(
        pdist(bytes_) * metric._extent.step(), pdist(points), atol=0.02 * pdist(points).mean()
    )
    # The share of the bits that differ estimates the angle between two centred points.
    bits = np.unpackbits(metric.transform(rows, dtype="bits"), axis=1)
    angles = np.arccos(1 - pdist(points - metric._extent.centre, "cosine"))
    assert bits.shape[1] == 8 * -(-metric.rank // 8)
    assert np.abs(pdist(bits, "hamming") - angles / np.pi).mean() < 0.06
    for dtype, kind in {"float16": np.float16, "int8": np.int8, "bits": np.uint8}.items():
        whole = metric.transform(rows, dtype=dtype)
        assert whole.dtype == kind
        assert_allclose(metric.transform(rows[3], dtype=dtype), whole[3], rtol=2e-3)
        assert_allclose(metric.transform(torch.tensor(rows[:2]), dtype=dtype), whole[:2], rtol=2e-3)


def test_the_rule_never_changes():
    """Vectors that users have stored must meet later queries."""
    point, extent = np.arange(10.0)[None] - 3, Extent(np.ones(10), 12.0)
    assert compacted(point, "int8", extent).tolist() == [[-25, 2, 31, -19, -3, -22, 9, 8, 9, 34]]
    assert compacted(point, "bits", extent).tolist() == [[252, 195]]


def test_a_metric_that_records_no_extent():
    rows = RNG.normal(size=(50, 3))
    cosine = load(SAVED / "2/cosine-metric.safetensors")
    assert (
        np.corrcoef(pdist(cosine.transform(rows, dtype="int8")), pdist(cosine.transform(rows)))[
            0, 1
        ]
        > 0.99
    )
    linear = load(SAVED / "1/metric.safetensors")
    assert linear.transform(rows, dtype="bits").shape == (50, 1)
    with pytest.raises(ValueError, match="fit it again, or use float16"):
        linear.transform(rows, dtype="int8")


def test_what_it_refuses():
    metric = Metric(torch.zeros(1).double(), None)
    with pytest.raises(ValueError, match="too large for float16"):
        metric.transform([[1e5]], dtype="float16")
    with pytest.raises(ValueError, match="dtype must be one of"):
        metric.transform([[1]], dtype="int4")


@pytest.mark.parametrize("dtype", ["float16", "int8", "bits"])
def test_the_command_writes_them_in_every_format(mxl, dtype):
    (metric := learned("cosine")).save("m")
    np.save("x", ROWS)
    expected = metric.transform(ROWS, dtype=dtype)
    for suffix in ("npy", "npz", "parquet", "csv"):
        facts = json.loads(mxl(f"transform x.npy -m m --dtype {dtype} -o v.{suffix} --json").stdout)
    assert facts["bytes"] == expected[0].nbytes
    for found in (
        np.load("v.npy"),
        np.load("v.npz")["signatures"],
        np.stack(pd.read_parquet("v.parquet")["vector"]),
    ):
        assert (found.dtype, found.tolist()) == (expected.dtype, expected.tolist())
    assert_allclose(pd.read_csv("v.csv").drop(columns="id"), expected.astype(float))


@pytest.mark.parametrize("form", ["linear", "cosine", "hybrid"])
def test_compare_shows_quality_against_bytes(form):
    metric, rows, labels = learned(form), ROWS[600:], LABELS[600:]
    result = compare(rows, labels, metric=metric)
    sizes = {(size["rank"], size["dtype"]): size for size in result.sizes}
    assert sizes[metric.rank, "float32"]["map@r"] == pytest.approx(
        result.scores["learned"]["map@r"], abs=1e-3
    )
    bits, stated = metric.transform(rows, dtype="bits"), sizes[metric.rank, "bits"]
    assert stated["map@r"] == pytest.approx(
        evaluate(np.unpackbits(bits, axis=1), labels)["map@r"], abs=2e-3
    )
    assert stated["bytes"] == bits.shape[1]
    lower = evaluate(learned(form, rank=16).transform(rows), labels)["map@r"]
    assert sizes[16, "float32"]["map@r"] == pytest.approx(lower, abs=0.04)
    cell = f"{100 * stated['map@r']:.1f} ({stated['bytes']} B)"
    assert cell in str(result)
    assert cell in Page(html=result._repr_html_()).text
