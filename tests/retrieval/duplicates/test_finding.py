import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from pages import HOSTILE, Page

from mxl_torch import find_duplicates
from mxl_torch.data import read


def test_planted_copies_and_wrong_labels_are_named():
    rng, true = np.random.default_rng(0), np.arange(201) % 10
    x = 3 * rng.normal(size=(10, 16))[true] + rng.normal(size=(201, 16))
    x[200], labels = x[10] + 1e-3, [*"abcdefghij"] * 20 + ["a"]
    labels[3], labels[4] = "a", None
    found = find_duplicates(x, labels)
    assert found.groups == [[10, 200]]
    assert found.mislabelled == [(3, "3", "a", "d", 10, 10)]
    assert "3: labelled a, but 10 of its nearest 10 are d" in str(found)
    assert not find_duplicates(x, labels, unlabelled="a").mislabelled
    assert not find_duplicates(x, [[label, "z"] for label in labels]).mislabelled


def test_it_gives_what_the_command_gives(mxl, photos):
    shutil.copy(photos / "cat/00.png", photos / "dog" / f"{HOSTILE}.png")
    printed = json.loads(mxl("duplicates photos --max-distance 0 --json --report a.html").stdout)
    found = find_duplicates(read("photos"), max_distance=0)
    assert [found.ids[group].tolist() for group in found.groups] == [
        [item["id"] for item in group] for group in printed["groups"]
    ]
    for name in ("b.html", "b.json", "b.csv"):
        found.save(name)
    assert Path("b.html").read_bytes() == Path("a.html").read_bytes()
    assert json.loads(Path("b.json").read_text()) == printed
    assert "cat/00.png" in Path("b.csv").read_text("utf-8-sig")
    assert f"dog/{HOSTILE}.png" in Page(html=found._repr_html_()).text
    with pytest.raises(ValueError, match="results are written as"):
        found.save("b.xlsx")
