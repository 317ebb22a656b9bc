"""Signatures in the containers of other libraries give the plain array's result."""

import datasets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from references import blobs
from scipy import sparse

from mxl_torch import Index, evaluate, fit, load
from mxl_torch.sklearn import MetricLearner

X, Y = blobs()
NAMES = [f"f{n}" for n in range(X.shape[1])]
COLUMNS = dict(zip(NAMES, X.T, strict=True))
FRAMES = [pd.DataFrame, pl.DataFrame, pa.table, datasets.Dataset.from_dict]
HUB = datasets.Dataset.from_dict({"embedding": X.tolist(), "label": Y})
FORMS = {
    "pandas column": pd.Series(list(X), index=range(len(X), 0, -1)),
    "pandas column of lists": pd.Series(X.tolist()),
    "pandas column of tensors": pd.Series(list(torch.tensor(X)[:, None]), dtype=object),
    "frame of one column": pd.DataFrame({"embedding": list(X)}),
    "nullable": pd.DataFrame(X).astype("Float64"),
    "polars list": pl.Series(X.tolist()),
    "polars array": pl.Series(X),
    "polars frame of one column": pl.DataFrame({"embedding": X.tolist()}),
    "arrow": pa.chunked_array([X[:9].tolist(), X[9:].tolist()]),
    "hugging face": HUB["embedding"],
    "tensors with gradients": list(torch.tensor(X, requires_grad=True)),
    "csr": sparse.csr_matrix(X),
    "coo": sparse.coo_array(X),
    "sparse tensor": torch.tensor(X).to_sparse(),
}


def quick(signatures, labels=Y, **options):
    return fit(signatures, labels, steps=20, holdout="none", progress=False, **options)


@pytest.mark.parametrize("name", FORMS)
def test_any_container_gives_the_arrays_result(name):
    rows, plain = FORMS[name], quick(X)
    assert_allclose(quick(rows).matrix, plain.matrix, rtol=1e-3, atol=1e-6)
    assert_allclose(plain.transform(rows), plain.transform(X), atol=1e-12)
    assert evaluate(rows, Y) == evaluate(X, Y)
    assert_array_equal(Index.build(rows).search(rows, 1).rows[:, 0], range(len(X)))


@pytest.mark.parametrize("name", ["pandas column", "polars list", "hugging face", "csr"])
def test_the_estimator_takes_them_too(name):
    learner = MetricLearner(holdout="none", overrides={"steps": 20})
    assert_allclose(learner.fit_transform(FORMS[name], Y), learner.fit_transform(X, Y))


@pytest.mark.parametrize("style", [None, "numpy", "torch"])
def test_a_hugging_face_column_follows_a_shuffle(style):
    rows = HUB.shuffle(seed=0).with_format(style)
    assert evaluate(rows["embedding"], rows["label"]) == pytest.approx(evaluate(X, Y), abs=1e-6)


@pytest.mark.parametrize("frame", FRAMES)
def test_columns_are_matched_by_name(frame, tmp_path):
    train, other = frame(COLUMNS), frame({"label": Y.astype(str)} | dict(reversed(COLUMNS.items())))
    quick(train).save(tmp_path / "metric")
    metric = load(tmp_path / "metric")
    assert_allclose(metric.transform(other), metric.transform(X), atol=1e-12)
    assert metric.training_overlap(other) == 1
    for index in (Index.build(other, metric), Index.build(train), Index.build(train, quick(X))):
        assert_array_equal(index.search(other, 1).rows[:, 0], range(len(X)))
    with pytest.warns(UserWarning, match="also in the gallery"):
        assert evaluate(train, Y, gallery=other, gallery_labels=Y)["recall@1"] == 1


def test_a_gallery_and_a_single_row_are_matched_too():
    frame, pairs = pd.DataFrame(X), [(row, row) for row in range(60)]
    turned = frame.iloc[:, ::-1]
    metric = quick(frame[:60], None, gallery=turned[60:], relevant=pairs)
    assert_allclose(metric.matrix, quick(X[:60], None, gallery=X[60:], relevant=pairs).matrix)
    assert_allclose(metric.transform(turned.iloc[3]), metric.transform(X[3]))


def test_a_frame_brings_its_vectors_and_labels():
    assert evaluate(HUB) == evaluate(HUB["embedding"], HUB["label"])


def test_other_names_are_refused_unless_only_the_order_can_be_meant():
    frame = pd.DataFrame(COLUMNS)
    metric = quick(frame)
    with pytest.raises(ValueError, match="lacks the column 'f0'"):
        metric.transform(frame.iloc[:, 1:].assign(new=0.0))
    with pytest.raises(ValueError, match="more than one column is named 'f0'"):
        metric.transform(frame[["f0", *NAMES]])
    with pytest.raises(ValueError, match="lacks the column 'f0'"):
        metric.transform(frame.add_prefix("x"))
    assert_allclose(metric.transform(pd.DataFrame(X)), metric.transform(frame))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (pl.DataFrame({"x": [1.0, 2.0], "y": ["3", "many"]}), "row 1 .* column 'y'"),
        (pd.DataFrame({"x": pd.array([1, None], "Int64"), "y": [1.0, 2.0]}), "row 1"),
        (pd.DataFrame({"u": [[1, 2], [3, 4]], "v": [[1, 2], [3, 4]]}), "both 'u' and 'v'"),
        (pd.Series([[1, 2], None]), r"row 1 \(counting from 0\) is missing"),
        (pl.Series([None, [1, 2]]), r"row 0 \(counting from 0\) is missing"),
        (pd.Series([[1, 2], [1, 2, 3]]), "row 1 .* has 3 numbers, and the first 2"),
        (pd.Series(["[1, 2]", "[3, 4]"]), r"row 0 .* is '\[1, 2\]'"),
        (pl.DataFrame(X).lazy(), r"lazy frame; give its collect\(\)"),
        (sparse.csr_matrix([[0, np.nan], [1, 0]]), "row 0, column 1 .* is NaN"),
    ],
)
def test_a_faulty_container_is_named(rows, message):
    with pytest.raises(ValueError, match=message):
        evaluate(rows, [0, 1])
