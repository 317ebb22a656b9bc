import json
import pickle

import numpy as np
import onnxruntime
import pytest
import torch
from fits import TEST, X, Y, fit
from safetensors import safe_open
from scipy.spatial.distance import cdist
from torch.testing import assert_close

from mxl_torch import Index, Metric, load


def test_euclidean_distance_after_transform_is_the_matrixs(metric):
    gaps = torch.tensor(X[:5] - X[5:10])
    moved = metric.transform(torch.tensor(X[:10]))
    assert_close((moved[:5] - moved[5:]).square().sum(1), (gaps @ metric.matrix * gaps).sum(1))
    assert_close(metric.transform(X[0]), moved[0].numpy())
    assert metric.transform(X.astype(np.float32)).dtype == np.float32


def test_a_metric_survives_saving_but_not_damage(metric, tmp_path):
    metric.save(tmp_path / "m")
    loaded = load(tmp_path / "m")
    assert torch.equal(loaded.matrix, metric.matrix)
    assert loaded.info == metric.info
    assert (loaded.training_overlap(X[::3]), loaded.training_overlap(TEST[0])) == (1, 0)
    whole = (tmp_path / "m").read_bytes()
    for damaged in (whole[:-9], whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:]):
        (tmp_path / "m").write_bytes(damaged)
        with pytest.raises(ValueError, match="m: damaged"):
            load(tmp_path / "m")


def test_a_failed_save_leaves_the_old_file(metric, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space left")

    (tmp_path / "m").write_text("earlier")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        metric.save(tmp_path / "m")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_metric_can_be_made_of_a_linear_ones_arrays(metric):
    cut = Metric(metric.mean, metric.components[:2])
    assert_close(cut.transform(X), metric.transform(X)[:, :2])


def test_a_nonlinear_metric_is_the_same_after_a_file_and_a_pickle(case, tmp_path):
    form, metric, draw = case
    metric.save(tmp_path / "m")
    for copy in (load(tmp_path / "m"), pickle.loads(pickle.dumps(metric))):
        assert (copy.form, copy.info) == (form, metric.info)
        assert np.array_equal(copy.transform(draw()[0]), metric.transform(draw()[0]))


def test_a_linear_metrics_file_has_its_two_arrays(metric, tmp_path):
    metric.save(tmp_path / "m")
    with safe_open(tmp_path / "m", "numpy") as file:
        mean, components = map(file.get_tensor, ("mean", "components"))
    assert_close((X - mean) @ components.T, metric.transform(X))


@pytest.mark.parametrize("form", ["cosine", "hybrid", "kernel"])
def test_the_documented_stages_apply_a_file_without_this_package(form, tmp_path):
    rng, labels = np.random.default_rng(0), np.arange(300) % 5
    x = rng.normal(size=(5, 140))[labels] + rng.normal(size=(300, 140))
    metric = fit(x, labels, form=form, holdout="none", steps=3)
    metric.save(tmp_path / "m")
    with safe_open(tmp_path / "m", "numpy") as file:
        points = x
        for number, stage in enumerate(json.loads(file.metadata()["header"])["stages"]):
            own = {k[2:]: file.get_tensor(k) for k in file.keys() if k.startswith(f"{number}.")}  # noqa: SIM118
            if stage == "unit":
                points = points / np.linalg.norm(points, axis=1, keepdims=True)
            elif stage == "affine":
                points = (points - own["mean"]) @ own["components"].T
            else:
                first = points[:, : len(own["frequencies"])]
                waves = np.cos(first @ own["frequencies"] + own["phases"])
                if stage == "wave_evidence":
                    waves = np.c_[points, (waves @ own["weights"]).clip(0) ** own["power"]]
                points = waves
    assert_close(points, metric.transform(x))


@pytest.mark.parametrize("name", ["mean", "components", "matrix", "to_linear", "to_faiss"])
def test_a_nonlinear_metric_refuses_to_be_one_matrix(case, name):
    form, metric, _ = case
    with pytest.raises(
        ValueError, match=rf'a {form} metric .* no {name}.*form="linear".*to_module\(\)'
    ):
        getattr(metric, name)()


def test_the_module_is_transform(metric, case):
    for own, x in [(metric, X), (case[1], case[2]()[0])]:
        module, rows = own.to_module(), torch.tensor(x, dtype=torch.float32)
        expected = torch.tensor(own.transform(x), dtype=torch.float32)
        with torch.autocast("cpu"):
            outputs = [module(rows), own.transform(rows), module(rows[None])[0]]
        outputs.append(torch.export.export(module, (rows,)).module()(rows))
        for output in outputs:
            assert_close(output, expected, atol=1e-3, rtol=0)
        assert not list(module.parameters())
        module(rows.requires_grad_())[:, 0].sum().backward()
        assert rows.grad.isfinite().all()
        assert rows.grad.any()


def test_points_have_unit_length_whatever_the_row(case):
    _, metric, draw = case
    rows = draw()[0][:3] * [[0], [1e-30], [1e15]]
    assert np.linalg.norm(metric.transform(rows), axis=1) == pytest.approx(1)


@pytest.mark.parametrize("factory", ["Flat", "HNSW8"])
def test_an_index_searches_a_nonlinear_metric(case, factory, tmp_path):
    _, metric, draw = case
    gallery, queries = draw()[0], draw(seed=1)[0][::10]
    Index.build(gallery, metric, factory=factory).save(tmp_path / "index")
    found = Index.load(tmp_path / "index").search(queries, 3)
    expected = np.sort(cdist(metric.transform(queries), metric.transform(gallery)))[:, :3]
    assert found.distances == pytest.approx(expected, abs=2e-3)


def test_an_onnx_file_gives_the_points(tmp_path):
    metric = fit(X, Y, form="cosine", steps=6, holdout="none")
    assert metric.to_onnx(str(tmp_path / "m.onnx")) < 1e-3
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    [points] = session.run(["points"], {"signatures": X.astype(np.float32)})
    np.testing.assert_allclose(points, metric.transform(X), atol=1e-4)
