import csv

import pytest
from markdown_it import MarkdownIt
from pages import HOSTILE
from references import blobs

from mxl_torch import compare

NAMES = ["=1+1", "[a](b) *c* `d` | e_f_ \\ &amp; ~~g~~", HOSTILE, "5% & $x^2$ #{a}--b"]


@pytest.fixture(scope="module")
def result():
    x, labels = blobs()
    return compare({name: x[:, : 1 + n] for n, name in enumerate(NAMES)}, labels, ks=[1])


def test_markdown_shows_the_names_and_the_figures(result, tmp_path):
    result.save(tmp_path / "t.md")
    parser = MarkdownIt().enable(["table", "strikethrough"])
    tokens = parser.parse((tmp_path / "t.md").read_text("utf-8"))
    spans = [token.children for token in tokens if token.type == "inline"]
    assert {part.type for span in spans for part in span} == {"text"}
    cells = [
        "".join(part.content for part in span).replace("\N{MINUS SIGN}", "-") for span in spans
    ]
    assert cells[4:20:4] == NAMES
    assert cells[7] == f"{100 * result.scores[NAMES[0]]['map@r']:.1f}"
    value, low, high = (100 * end for end in result.gain[NAMES[1]]["map@r"])
    assert cells[20] == f"{NAMES[1]} - {NAMES[0]}"
    assert cells[23] == f"{value:+.1f} ({low:+.1f}, {high:+.1f})"


def test_csv_has_every_digit_and_no_formula(result, tmp_path):
    result.save(tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(encoding="utf-8-sig", newline="") as file:
        first, second, *_ = csv.DictReader(file)
    assert (first["name"], second["baseline"], first["map@r_gain"]) == ("'=1+1", "'=1+1", "")
    assert float(second["map@r"]) == result.scores[NAMES[1]]["map@r"]
    ends = [float(second[f"map@r_gain{end}"]) for end in ("", "_low", "_high")]
    assert ends == [*result.gain[NAMES[1]]["map@r"]]


def test_latex_escapes_the_names(result, tmp_path):
    result.save(tmp_path / "t.tex")
    lines = (tmp_path / "t.tex").read_text("utf-8").splitlines()
    rows = [line.split(" & ") for line in lines if line.endswith(r"\\")]
    assert {len(row) for row in rows} == {4}
    assert rows[2][0].startswith("{}[a]")
    assert rows[4][0] == r"5\% \& \$x\textasciicircum{}2\$ \#\{a\}-{}-b"


def test_a_format_that_is_never_written_is_refused(result, tmp_path):
    with pytest.raises(ValueError, match=r"ends in \.html, \.md"):
        result.save(tmp_path / "t.xlsx")
