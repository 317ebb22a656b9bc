import json

import numpy as np
import pandas as pd
import pytest

from mxl_torch import Index


@pytest.fixture
def shop(mxl):
    """Twenty classes in an index, and queries of which the last is of none."""
    rng, labels = np.random.default_rng(0), np.arange(200) % 20
    x = 9 * np.eye(21)[labels] + rng.normal(size=(200, 21))
    np.savez("items", signatures=x, labels=np.char.add("=", labels.astype(str)))
    np.savez(
        "queries",
        signatures=9 * np.eye(21)[[3, 5, 20]] * [[1], [1], [3]],
        labels=["=3", "=4", "=20"],
    )
    mxl("index items.npz -o index")


@pytest.mark.usefixtures("shop")
def test_it_prints_and_writes_the_answers(mxl):
    found = json.loads(mxl("identify index queries.npz --unknown-rate 0.1 --json -o a.csv").stdout)
    assert [result["label"] for result in found["results"]] == ["=3", "=5", None]
    assert found["calibrated"]
    expected = Index.load("index").identify("queries.npz")
    assert [result["confidence"] for result in found["results"]] == expected.confidence.tolist()
    assert found["results"][2]["nearest"]["id"] == expected.nearest.ids[2, 0]
    assert pd.read_csv("a.csv")["label"].tolist()[:2] == ["'=3", "'=5"]
    assert pd.read_csv("a.csv")["chance_3"].tolist() == pytest.approx(expected.chances[:, 2])
    first, _, last = mxl("identify index queries.npz --top 1").stdout.splitlines()
    assert first.split() == ["0", "=3", "=3", "99%,", "none", "of", "these", "<1%"]
    assert (last.split()[1], last[-17:]) == ("(unknown)", "none of these 99%")
    assert "--unknown-rate 0.001 is too low" in (
        mxl("identify index missing.jpg --unknown-rate 0.001", fails=True).stderr
    )


def test_it_names_photos_and_says_when_it_has_no_chances(mxl, photos):
    mxl("index photos -o index")
    result = mxl("identify index photos/dog/03.png")
    assert result.stdout.split()[1:] == ["dog"]
    assert "none is shown" in result.stderr
    mxl("index photos/dog -o bare")
    assert "--labels" in mxl("identify bare photos/dog/03.png", fails=True).stderr


@pytest.mark.usefixtures("shop")
def test_eval_gives_the_accuracy_and_expansion(mxl):
    found = json.loads(mxl("eval queries.npz --gallery items.npz --expand 5 --json").stdout)
    assert found["accuracy"] == {"euclidean": 0.5, "cosine": 0.5}
    assert found["confused"] == [{"label": "=4", "taken_for": "=5", "count": 1, "queries": 1}]
    assert found["expanded"]["cosine"]["map@r"] == 0.5


@pytest.mark.usefixtures("shop")
def test_an_expanded_index_stays_so(mxl):
    assert "expansion by 5" in mxl("index items.npz --expand 5 -o index").stdout
    mxl("index queries.npz --add --remove 0 -o index")
    assert repr(Index.load("index")) == "Index(202 items, factory='Flat', expand=5)"
    assert "anew" in mxl("index queries.npz --add --expand 3 -o index", fails=True).stderr
    assert "identify" in mxl("search index queries.npz --max-distance 1", fails=True).stderr
