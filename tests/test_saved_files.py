"""Files written by earlier releases open whole. Add a folder for a new version; change none.

expected.json holds what the release that wrote them computed from them.
"""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

from mxl_torch import MXL, Index, Metric, compare, evaluate, fit, load
from mxl_torch._runtime import storage
from mxl_torch.data import read
from mxl_torch.data.images.cache import Shelf
from mxl_torch.metric.fitting.training import Run

SAVED = Path(__file__).parent / "saved" / "1"
EXPECTED = json.loads((SAVED / "expected.json").read_text())
SECOND = SAVED.with_name("2")
SECOND_EXPECTED = json.loads((SECOND / "expected.json").read_text())
DATA = read(SAVED / "signatures.npz")
FIT = {"holdout": "none", "steps": 8, "progress": False}


def test_signatures():
    assert DATA.signatures.shape == (12, 3)
    assert DATA.signatures[0].tolist() == EXPECTED["first row"]
    assert [DATA.labels[1], DATA.ids[1], DATA.splits[1], DATA.files[1]] == [
        "007",
        "é1",
        "train",
        "1.png",
    ]
    assert (DATA.source, DATA.skipped) == (
        {"encoder": {"name": "pixels", "size": 1}},
        ("broken.png",),
    )


def test_signatures_with_groups_and_tags():
    found = read(SAVED / "grouped-signatures.npz")
    assert found.groups.tolist() == ["left", "", "right"]
    assert evaluate(found.signatures, found.labels, groups=found.groups)["queries"] == 2


def test_metric():
    metric = load(SAVED / "metric.safetensors")
    assert_allclose(metric.transform(DATA.signatures), EXPECTED["transformed"], atol=1e-5)
    assert (metric.source, metric.info["settings"]["steps"]) == (DATA.source, 8)
    assert metric.training_overlap(DATA.signatures) == 1


@pytest.mark.parametrize("kind", ["exact", "hnsw"])
def test_index(kind):
    found = Index.load(SAVED / f"{kind}-index.safetensors").search(DATA.signatures[0], 3)
    assert [found.ids[0].tolist(), found.labels[0].tolist()] == EXPECTED["neighbours"]


@pytest.mark.parametrize(
    ("file", "form"),
    [("1/", "linear"), ("1/", "best"), ("2/kernel-", "kernel"), ("4/hybrid-", "hybrid")],
)
def test_a_checkpoint_before_version_4_is_trained_again_on_its_own_data_alone(tmp_path, file, form):
    checkpoint = shutil.copy(f"{SAVED.parent}/{file}checkpoint.safetensors", tmp_path)
    with pytest.raises(ValueError, match="differs in its signatures"):
        fit(DATA.signatures + 1, DATA.labels, form=form, checkpoint=checkpoint, **FIT)
    resumed, unbroken = (
        fit(DATA.signatures, DATA.labels, form=form, checkpoint=path, **FIT).transform(
            DATA.signatures
        )
        for path in (checkpoint, None)
    )
    assert_allclose(resumed, unbroken)


@pytest.mark.parametrize("form", ["plain-cosine", "cosine", "kernel"])
def test_second_version_metric_and_index(form):
    metric = load(SECOND / f"{form}-metric.safetensors")
    assert metric.form == form.removeprefix("plain-")
    assert_allclose(metric.transform(DATA.signatures), SECOND_EXPECTED[form], atol=1e-5)
    found = Index.load(SECOND / f"{form}-index.safetensors").search(DATA.signatures[0], 12)
    assert_allclose(found.distances[0], np.sort([0, *pdist(SECOND_EXPECTED[form])[:11]]), atol=1e-3)


@pytest.mark.parametrize("version", ["1", "3"])
def test_the_files_of_a_fit_of_wide_signatures(tmp_path, version):
    labels, folder = np.arange(90) % 3, SAVED.with_name(version)
    rows = np.sin(np.arange(90 * 30).reshape(90, 30) ** 2.0) * np.linspace(2, 1, 30)
    rows[:, -3:] += np.eye(3)[labels]
    checkpoint = shutil.copy(folder / "wide-checkpoint.safetensors", tmp_path)
    plain = evaluate(rows, labels)["map@r"]
    for metric in (
        fit(rows, labels, checkpoint=checkpoint, **FIT),
        load(folder / "wide-metric.safetensors"),
    ):
        assert evaluate(metric.transform(rows), labels)["map@r"] > plain


def test_a_cache_with_chunks_of_versions_1_and_2_is_filled_again(tmp_path):
    folder = shutil.copytree(SAVED.with_name("6"), tmp_path / "6")
    shutil.copy(SAVED / "chunk.safetensors", folder / "cache")
    before = {path: path.read_bytes() for path in (folder / "cache").iterdir()}
    found = read(folder / "red.png", image_size=1, cache=folder / "cache")
    assert_allclose(found.signatures, [[1, 0, 0.2]])
    assert {path: path.read_bytes() for path in before} == before


def test_optimizer_state():
    saved = torch.load(SAVED / "optimizer.pt", weights_only=True)
    parameters = saved["parameters"]
    optimizer = MXL([{"params": parameters[:1]}, {"params": parameters[1:], "psd": False}])
    optimizer.load_state_dict(saved["optimizer"])
    for parameter in parameters:
        parameter.grad = torch.ones_like(parameter)
    optimizer.step()
    for parameter, expected in zip(parameters, EXPECTED["after a step"], strict=True):
        assert_allclose(parameter, expected, atol=1e-6)


def test_a_newer_format_is_refused(tmp_path):
    storage.write_container(tmp_path / "m", "metric", 99, {"mean": np.zeros(1)}, {})
    with pytest.raises(ValueError, match=r"format version 99.*upgrade"):
        load(tmp_path / "m")


def test_third_version_index():
    """The first item was removed from a graph, and a copy of it added, with a picture."""
    index = Index.load(SAVED.with_name("3") / "pruned-index.safetensors")
    assert index.ids.tolist() == [*DATA.ids[1:], "twin"]
    assert index.search(DATA.signatures, 1).ids[:, 0].tolist() == ["twin", *DATA.ids[1:]]
    assert index._contents.catalogue.items.files[-1] == "twin.png"


def test_the_files_of_a_hybrid_metric():
    """The metric has version 3, and the index 4."""
    folder = SAVED.with_name("4")
    expected = json.loads((folder / "expected.json").read_text())["hybrid"]
    metric = load(folder / "hybrid-metric.safetensors")
    assert metric.form == "hybrid"
    assert_allclose(metric.transform(DATA.signatures), expected, atol=1e-5)
    found = Index.load(folder / "hybrid-index.safetensors").search(DATA.signatures[0], 12)
    assert_allclose(found.distances[0], np.sort([0, *pdist(expected)[:11]]), atol=1e-3)

    labels = ["other", "other", *DATA.labels[2:]]
    parts = compare(DATA.signatures + 1, labels, metric=metric).known_and_new
    assert [parts[name].scores["learned"]["queries"] for name in ("known", "new")] == [10, 2]


def test_a_metric_with_thresholds():
    metric = load(SAVED / "calibrated-metric.safetensors")
    assert metric.threshold(0.5) == pytest.approx(10.71102)


@pytest.mark.parametrize("pickled", [False, True])
def test_fifth_version_index(pickled):
    """It is expanded and approximate, has lost an item, and has its metric's stand-ins."""
    folder = SAVED.with_name("5")
    expected = json.loads((folder / "expected.json").read_text())
    index = Index.load(folder / "expanded-index.safetensors")
    if pickled:
        index = pickle.loads((SAVED.with_name("pickles-5") / "index.pickle").read_bytes())
    found, answers = index.search(expected["queries"], 3), index.identify(expected["queries"], 0.2)
    assert (found.ids.tolist(), answers.labels.tolist()) == (expected["ids"], expected["labels"])
    assert_allclose(found.distances, expected["distances"], atol=1e-3)
    assert not answers.calibrated


def test_a_metric_with_stand_ins():
    metric = load(SAVED.with_name("5") / "metric.safetensors")
    assert Index.build(np.eye(4), metric, labels=range(4)).lowest_unknown_rate < 0.2


def test_third_version_optimizer_state():
    """It has the preconditioned rule, after five steps."""
    saved = torch.load(SAVED.with_name("5") / "optimizer.pt", weights_only=True)
    optimizer = MXL([matrix := saved["parameter"]])
    optimizer.load_state_dict(saved["optimizer"])
    matrix.grad = torch.arange(9.0).view(3, 3).cos()
    optimizer.step()
    assert_allclose(matrix, saved["after a step"], atol=1e-5)


def test_a_metric_gives_the_small_vectors_that_it_gave():
    metric = load(SAVED.with_name("5") / "metric-with-extent.safetensors")
    expected = json.loads((SAVED.with_name("5") / "small-vectors.json").read_text())
    assert_allclose(metric.transform(DATA.signatures, dtype="int8"), expected["int8"], atol=1)
    assert metric.transform(DATA.signatures, dtype="bits").tolist() == expected["bits"]


def test_the_files_of_a_metric_that_keeps_no_rows():
    """The metric has version 4, and the index 6."""
    folder = SAVED.with_name("7")
    expected = json.loads((folder / "expected.json").read_text())
    for form in ("hybrid", "kernel"):
        points = load(folder / f"{form}-metric.safetensors").transform(expected["queries"])
        assert_allclose(points, expected[form], atol=1e-5)
    answers = Index.load(folder / "hybrid-index.safetensors").identify(expected["queries"], 0.2)
    assert answers.labels.tolist() == expected["labels"]
    assert not answers.calibrated


def test_fourth_version_checkpoint(tmp_path, monkeypatch):
    """It was stopped after five of its eight steps."""
    folder, steps, step = SAVED.with_name("7"), [], Run.step
    monkeypatch.setattr(Run, "step", lambda run, *rest: steps.append(run.steps) or step(run, *rest))
    checkpoint = shutil.copy(folder / "checkpoint.safetensors", tmp_path)
    resumed = fit(DATA.signatures, DATA.labels, form="linear", checkpoint=checkpoint, **FIT)
    assert steps == [5, 6, 7]
    expected = json.loads((folder / "expected.json").read_text())["matrix"]
    assert_allclose(resumed.matrix, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("pickled", [False, True])
def test_the_files_of_a_tuned_metric(pickled, monkeypatch):
    """The metric has version 5, and the index 7. Both name the model beside them."""
    monkeypatch.chdir(SAVED.with_name("8"))
    expected = json.loads(Path("expected.json").read_text())
    metric, index = load("tuned-metric.safetensors"), Index.load("tuned-index.safetensors")
    if pickled:
        metric, index = pickle.loads(Path("../pickles-7/tuned.pickle").read_bytes())
    query = read("query.png", like=metric)
    assert_allclose(metric.transform(query)[0], expected["point"], atol=2e-3)
    frozen = Metric._of(metric._frozen).transform(query.signatures[0, :32])
    assert_allclose(frozen, expected["frozen point"], atol=2e-3)
    found = index.search("query.png", 3)
    assert found.rows[0].tolist() == expected["rows"]
    assert_allclose(found.distances[0], expected["distances"], atol=2e-3)


def test_third_version_cache(tmp_path):
    """An entry's name depends on the machine, so its shelves are asked directly."""
    folder = shutil.copytree(SAVED.with_name("8") / "cache", tmp_path / "cache")
    [signature], [passed] = (
        [Shelf(folder / name).get(path.stem) for path in (folder / name).iterdir()]
        for name in ("signatures", "tokens")
    )
    assert_allclose(signature["signature"], passed["signature"])
    assert (passed["signature"].shape, passed["tokens"].shape) == ((32,), (17, 32))


def test_files_whose_paths_start_from_their_own_folder():
    """The signatures have version 2, with a box, and the index 7."""
    folder = SAVED.with_name("9")
    rows, index = read(folder / "signatures.npz"), Index.load(folder / "index.safetensors")
    assert_allclose(rows.signatures, [[1, 0, 0.2]])
    assert (rows.labels.tolist(), rows._boxes.tolist()) == (["a"], [[0, 0, 1, 1]])
    for [file] in (rows.files, index._contents.catalogue.items.files):
        assert Path(file).samefile(folder / "red.png")


def test_files_with_odds_metadata_and_marks():
    """The graph has two equal items, and has lost one."""
    folder = SAVED.with_name("10")
    expected, rows = json.loads((folder / "expected.json").read_text()), read(folder / "rows.npz")
    index, metric = Index.load(folder / "index.safetensors"), load(folder / "metric.safetensors")
    assert index.search(rows, 2, where={"odd": True}).ids.tolist() == expected["ids"]
    assert_allclose(index.identify(rows).chances, expected["chances"], atol=0.02)
    assert Index.build(rows, metric).identify(rows).calibrated
    assert rows.metadata["odd"].tolist() == ["False", "True", "False"]
    assert index._contents.catalogue.marks.tolist() == [[0, 1, 0]]
