"""What differs on Windows, on macOS and with a GPU, as far as a CPU under Linux can stand in."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import click
import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from references import blobs

from mxl_torch import Cosine, Index, Mahalanobis, Metric, evaluate, fit, load
from mxl_torch._runtime import processes, storage
from mxl_torch.cli import main

X, Y = blobs()


def test_windows_expands_file_names_but_not_column_patterns(mxl, monkeypatch):
    class Windows:
        name = "nt"

        def __getattr__(self, name):
            return getattr(os, name)

    Path("rows.csv").write_text("f1,f2,note\n0.5,1.5,a\n2.5,0.5,b\n")
    Path("nothing").touch()
    monkeypatch.setattr(click.core, "os", Windows())
    monkeypatch.setattr(
        sys, "argv", ["mxl", "index", "r*.csv", "--features", "*", "--ignore", "n*"]
    )
    main(standalone_mode=False)
    assert Index.load("index.safetensors").source == {"columns": ["f1", "f2"]}


@pytest.mark.slow
def test_a_legacy_code_page_takes_any_name(tmp_path):
    Index.build([[0.0]], ids=["猫 café.jpg"]).save(tmp_path / "index")
    np.save(tmp_path / "query", [[0.0]])
    done = subprocess.run(
        [sys.executable, "-m", "mxl_torch", "search", tmp_path / "index", tmp_path / "query.npy"],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
    )
    assert "\\u732b café.jpg" in done.stdout.decode("cp1252"), done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"precondition": False},
        {"form": "cosine", "rank": 3},
        {"form": "hybrid", "rank": 6},
        {"form": "kernel", "landmarks": 32},
    ],
)
def test_the_default_device_changes_nothing(tmp_path, options):
    def results():
        fit(X, Y, steps=5, progress=False, **options).save(tmp_path / "metric")
        metric = load(tmp_path / "metric")
        found = [Index.build(X, own).search(X, backend="torch").rows for own in (metric, None)]
        return *found, metric.to_module()(rows), plain.to_linear()(rows), evaluate(X, Y)

    rows, plain = torch.tensor(X).float(), Metric(torch.zeros(X.shape[1]).double(), None)
    expected = results()
    with torch.device("meta"):  # any tensor that is made without a device fails when it is used
        found = results()
    for ours, theirs in zip(found, expected, strict=True):
        assert_array_equal(ours, theirs)


def test_nccl_is_given_tensors_on_the_gpu(monkeypatch):
    on_gpu = []
    monkeypatch.setattr(torch.Tensor, "cuda", lambda own: on_gpu.append(own.clone()) or on_gpu[0])
    monkeypatch.setattr(processes.dist, "get_backend", lambda: "nccl")
    monkeypatch.setattr(processes.dist, "all_reduce", lambda own: own.add_(4 * (own is on_gpu[0])))
    processes.Team(0, 2).average(gradient := torch.tensor([2.0]))
    assert gradient.item() == 3


def test_a_full_disk_names_the_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(storage.os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left on device: '.*my.index'") as caught:
        Index.build(X).save(tmp_path / "my.index")
    assert caught.value.errno == errno.ENOSPC
    assert not [*tmp_path.iterdir()]


@pytest.mark.parametrize(("backends", "moved"), [("cuda:nccl", 1), ("cpu:gloo,cuda:nccl", 0)])
def test_a_group_without_a_named_backend_is_asked_what_it_has(monkeypatch, backends, moved):
    on_gpu = []
    monkeypatch.setattr(torch.Tensor, "cuda", lambda tensor: on_gpu.append(tensor) or tensor)
    monkeypatch.setattr(processes.dist, "get_backend", lambda: "undefined")
    monkeypatch.setattr(processes.dist, "get_backend_config", lambda: backends)
    monkeypatch.setattr(processes.dist, "all_reduce", lambda _: None)
    processes.Team(0, 2).average(torch.ones(1))
    assert len(on_gpu) == moved


def test_the_modules_give_shapes_on_the_meta_device():
    rows = torch.empty(5, 4, device="meta")
    served = Metric(torch.zeros(4).double(), torch.ones(2, 4).double()).to_module().to("meta")
    assert served(rows).shape == (5, 2)
    for kind in (Mahalanobis, Cosine):
        assert kind(4, device="meta")(rows).shape == (5, 5)
