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

from mxl_torch import Index, Metric, evaluate, fit, load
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
