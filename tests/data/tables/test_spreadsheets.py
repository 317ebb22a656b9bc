"""What a spreadsheet does to a table is undone, or else named."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from mxl_torch import evaluate
from mxl_torch.data import read

VALUES = np.random.default_rng(0).normal(10, 2, (30, 3)).round(2)
FRAME = pd.DataFrame(VALUES, columns=list("xyz")).assign(label=["mean", "kind", "total"] * 10)


@pytest.fixture
def opened(tmp_path):
    def run(frame, **options):
        frame.to_csv(tmp_path / "t.csv", index=False, **options)
        return read(tmp_path / "t.csv")

    return run


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}])
@pytest.mark.parametrize(
    "rows",
    [
        [[*VALUES.sum(0), "Gesamt"]],
        [[*VALUES.sum(0).round(), None]],
        [[np.nan, VALUES[:, 1].sum(), np.nan, "Total"]],
        [[*VALUES.sum(0), "Sum"], [*VALUES.mean(0).round(2), "Average"]],
        [[*VALUES.sum(0), "Summe"], [30, 30, 30, "Anzahl"], [*VALUES.max(0), "Max"]],
    ],
)
def test_rows_of_totals_are_left_out(opened, rows, options):
    with pytest.warns(UserWarning, match="left out line 32"):
        found = opened(pd.concat([FRAME, pd.DataFrame(rows, columns=FRAME.columns)]), **options)
    assert_array_equal(found.signatures, VALUES)


def test_a_total_below_the_header_is_left_out_but_not_a_row_of_a_class(opened):
    total = pd.DataFrame([[*VALUES.sum(0), "All"]], columns=FRAME.columns)
    with pytest.warns(UserWarning, match="left out line 2,"):
        assert_array_equal(opened(pd.concat([total, FRAME])).signatures, VALUES)
    assert len(opened(pd.concat([FRAME, total.assign(label="kind")]))) == 31


@pytest.mark.parametrize("seed", range(20))
def test_ordinary_last_rows_are_kept(opened, seed):
    """Centred columns sum to nothing, and a row of a class named "mean" may be at the mean."""
    values = np.random.default_rng(seed).normal(size=(30, 3)) * (seed % 2 * 0.99 + 0.01)
    values[:-1] -= values[:-1].mean(0)
    values[-1] *= seed % 3
    frame = FRAME.assign(label=FRAME.label[::-1].tolist())
    frame[list("xyz")] = values.round(3)
    assert len(opened(frame)) == 30


@pytest.mark.parametrize("column", ["label", "id"])
def test_rounded_codes_are_named(opened, column):
    with pytest.raises(ValueError, match=r"'4.00638E\+12' .* spreadsheet"):
        opened(FRAME.assign(**{column: "4.00638E+12"}))


@pytest.mark.parametrize("write", [str, lambda row: " ".join(map(str, row))])
def test_cut_vectors_are_named(opened, write):
    cells = [write(row.tolist())[:32767] for row in np.random.default_rng(0).random((3, 2000))]
    with pytest.raises(ValueError, match=r"line 2, .* cut short after 32,76. characters"):
        opened(pd.DataFrame({"label": list("aba"), "embedding": cells}))


def test_spaces_that_look_alike_make_one_class(opened):
    names = ["red shoe", "red\u00a0shoe", "a\u00a0hat"] * 10
    assert opened(FRAME.assign(label=names)).labels[:3].tolist() == [names[0], names[0], names[2]]
    with pytest.warns(UserWarning, match="differ only in their spaces"):
        evaluate(VALUES, names)


def test_numbers_with_all_their_digits_are_read_between_semicolons(opened):
    frame = FRAME.assign(x=VALUES[:, 0] / 7)
    assert_array_equal(opened(frame, sep=";", decimal=",").signatures[:, 0], frame.x)


def test_a_table_of_texts_is_told_to_embed_them(opened):
    with pytest.raises(ValueError, match=r"'text' holds texts.* embed the texts first"):
        opened(pd.DataFrame({"text": ["Where is my card?", "It was lost"], "label": list("ab")}))
