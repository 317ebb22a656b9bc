import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from fits import X, Y, fit

from mxl_torch import Index, evaluate, triplet_loss
from mxl_torch._inputs.arrays import as_text
from mxl_torch._inputs.labels import as_labels, flat_labels
from mxl_torch.data import ClassBalancedSampler
from mxl_torch.metric.summary import summary

TAGS = [[2, 0], [1], [], [0, 2, 2]]
HOT = np.array([[1, 0, 1], [0, 1, 0], [0, 0, 0], [1, 0, 1]])


def lists(values, **options):
    found = as_labels(
        values, np.shape(values)[0] if hasattr(values, "tocsr") else len(values), **options
    )
    return [found.names[found.rows == row].tolist() for row in range(found.count)]


@pytest.mark.parametrize(
    "values",
    [
        TAGS,
        [set(own) for own in TAGS],
        [tuple(own) for own in TAGS],
        [torch.tensor(own) for own in TAGS],
        [[2.0, "0"], 1, None, (0, 2)],
        pd.Series([np.array(own) for own in TAGS]),
        HOT,
        HOT.tolist(),
        HOT.astype(bool).tolist(),
        torch.tensor(HOT).float(),
        pd.DataFrame(HOT.astype(bool)),
        scipy.sparse.csc_array(HOT),
        flat_labels(HOT, "labels"),
        [str(row) for row in HOT.astype(float).tolist()],
        ["[2, 0]", "[1]", "[]", "[0 2]"],
        np.array(["['2' '0']", '["1"]', "", "['0', '2']"]),
        np.array([["2", "0"], ["1", ""], ["", ""], ["0", "2"]]),
    ],
)
def test_every_way_to_write_tags_gives_the_same_tags(values):
    assert lists(values) == [["0", "2"], ["1"], [], ["0", "2"]]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["[red shoes]", "[red boots, it's]"], [["red shoes"], ["it's", "red boots"]]),
        (["['a, b', \"it's\"]", "[c]"], [["a, b", "it's"], ["c"]]),
        (["[0, 10]", "[10, 20]"], [["[0, 10]"], ["[10, 20]"]]),
        (["[0, 10)", "[10, 20)"], [["[0, 10)"], ["[10, 20)"]]),
        (pd.Series([("a", 1), ("a", 2)]), [["('a', 1)"], ["('a', 2)"]]),
        ([[3, 4], [4, 5]], [["3", "4"], ["4", "5"]]),
        ([[7], [8]], [["7"], ["8"]]),
    ],
)
def test_what_only_looks_like_tags_stays_whole(values, expected):
    assert lists(values) == expected


def test_the_mark_for_no_label_pads_lists_too():
    assert lists([[3, -1], [-1, -1], [3, 4]], unlabelled=-1) == [["3"], [], ["3", "4"]]
    assert lists(["1.0", "-1.0"], unlabelled=-1) == [["1.0"], []]
    assert lists(HOT, unlabelled=0) == lists(HOT)
    assert lists([1.0, np.nan, None], unlabelled=np.nan) == [["1"], [], []]


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.array([[3, 4], [4, 5]]), {}, "for tags, give a list for each row"),
        (["a", None], {}, "missing in row 1 .* unlabelled=''"),
        ([-1, -1], {"unlabelled": -1}, "no row has a label"),
        ([[1, 2], [2], [3]], {}, "found 3 for 2 rows"),
    ],
)
def test_bad_labels_are_named(values, options, message):
    with pytest.raises(ValueError, match=message):
        as_labels(values, 2, **options)


def test_tags_are_refused_where_they_would_be_taken_for_classes():
    with pytest.raises(ValueError, match="lists of tags"):
        triplet_loss(torch.ones(4, 4), TAGS)
    with pytest.raises(ValueError, match="lists of tags"):
        ClassBalancedSampler(TAGS)
    assert triplet_loss(torch.ones(3, 3), ["[a]", "[a]", "[b]"]) == 1


@pytest.mark.parametrize("call", [evaluate, lambda *given: fit(*given, holdout="none", steps=1)])
def test_doubtful_labels_are_named(call):
    with pytest.raises(ValueError, match=r"-1 may be a class or mean no label.*unlabelled=-1"):
        call(X, Y % 3 - 1)
    with pytest.warns(UserWarning, match="'Boots' and 'boots' differ only in letter case"):
        call(X, np.array(["boots", "Boots", "hat", "cap"])[Y])
    call(X, 2 * (Y % 2) - 1)  # two classes, as a support vector machine has them


@pytest.mark.parametrize("form", ["linear", "kernel"])
def test_unlabelled_rows_change_nothing_in_a_fit(form):
    rng = np.random.default_rng(0)
    kept = np.sort(rng.permutation(300)[: len(X)])
    x, y = 100 * rng.normal(size=(300, 8)), np.full(300, -1)
    x[kept], y[kept] = X, Y
    metric = fit(x, y, unlabelled=-1, form=form, steps=6)
    np.testing.assert_array_equal(metric.transform(X), fit(X, Y, form=form, steps=6).transform(X))
    assert "120 rows in 4 classes.\nRows without a label, left out: 180." in summary(metric)
    assert metric.training_overlap(x[y < 0]) == 0


@pytest.mark.parametrize(
    "values",
    [
        np.array([7, -120, 0], np.int8),
        np.array([2**64 - 1, 3, 3], np.uint64),
        np.array(["b", "x", "a c", "x", "long", "x"], "U40")[::2],
        np.array(["e\u0301", "b", "c"]),
        np.array(["a", "bb", "c"], ">U2"),
    ],
)
def test_an_array_gives_the_text_of_its_cells(values):
    text = as_text(values, 3)
    np.testing.assert_array_equal(text, as_text(values.tolist(), 3), strict=True)
    assert not np.shares_memory(text, values)


def test_minus_one_among_other_classes_is_no_label():
    assert evaluate(X, Y - 1)["queries"] == evaluate(X, Y - 1.0)["queries"] == (Y > 0).sum()
    assert evaluate(X, Y - 1, unlabelled="")["queries"] == evaluate(X, Y - 2)["queries"] == len(Y)
    assert evaluate(X, Y, unlabelled=[0, 1])["queries"] == (Y > 1).sum()
    (index := Index.build(X, labels=Y - 1)).add(X[0], labels=-1)
    assert set(index.labels) == {"", "0", "1", "2"}
