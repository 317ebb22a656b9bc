import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pages import HOSTILE, Page
from PIL import Image

from mxl_torch import find_duplicates, fit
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


@pytest.mark.slow
@pytest.mark.parametrize("trained_on_them", [True, False])
def test_a_metric_judges_only_the_labels_that_it_did_not_learn(trained_on_them):
    """Only a metric sees the classes through the noise, but this one learns its rows by heart."""
    rng, true = np.random.default_rng(0), np.arange(1200) % 6
    x = np.c_[np.eye(6)[true] + 0.1 * rng.normal(size=(1200, 6)), 3 * rng.normal(size=(1200, 8))]
    labels = np.r_[true[:12] + 1, true[12:]] % 6
    rows = slice(600) if trained_on_them else slice(600, None)
    metric = fit(x[rows], labels[rows], form="hybrid", holdout="items", progress=False)
    found = find_duplicates(x[:600], labels[:600], metric).mislabelled
    if trained_on_them:
        assert found == find_duplicates(x[:600], labels[:600]).mislabelled
    else:
        assert {item.row: item.suggested for item in found} == {n: str(n % 6) for n in range(12)}


def test_copies_of_a_picture_are_grouped_whatever_their_signatures(tmp_path):
    rng = np.random.default_rng(0)
    for number in range(40):
        blots = Image.fromarray(rng.integers(256, size=(5, 5, 3), dtype=np.uint8))
        blots.resize((200, 150)).save(tmp_path / f"{number:02}.jpg", quality=95)
    blots.resize((200, 150)).resize((120, 90)).save(tmp_path / "40.jpg", quality=70)
    rows = replace(read(tmp_path, progress=False), signatures=rng.normal(size=(41, 8)))
    assert find_duplicates(rows).groups == [[39, 40]]
    assert find_duplicates(rows, max_distance=0).groups == []
