from dataclasses import replace

import numpy as np
import pytest
import torch
from fits import TEST, X
from torch.testing import assert_close

from mxl_torch import load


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


def test_a_metric_is_a_dataclass_of_its_arrays(metric):
    cut = replace(metric, components=metric.components[:2], source={"columns": ["a"]})
    assert_close(cut.transform(X), metric.transform(X)[:, :2])
    assert cut.training_overlap(X) == 1
