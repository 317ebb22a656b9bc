"""Real processes on loopback."""

import copy
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from distributed import worker
from references import blobs, cluttered_photos, products, rings, tiny_tunable
from torch.testing import assert_close

from mxl_torch import evaluate, fit, load
from mxl_torch._runtime.storage import read_container
from mxl_torch.data import read
from mxl_torch.data.images import embedding
from mxl_torch.metric.fitting.training import Run
from mxl_torch.metric.supervision.classes import Classes

pytestmark = pytest.mark.slow

ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1]), "OMP_NUM_THREADS": "1"}
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def torchrun(*arguments):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    address = ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    done = subprocess.run([*launcher, *address, *arguments], env=ENVIRONMENT, timeout=180, **PIPES)
    assert done.returncode == 0, done.stderr
    return done


def start(line, **variables):
    command = [sys.executable, "-m", "mxl_torch", *line.split()]
    return subprocess.Popen(command, env=ENVIRONMENT | variables, **PIPES)


def wait_for_change(path, process):
    def stamp():
        return path.exists() and path.stat().st_mtime_ns

    before, deadline = stamp(), time.monotonic() + 120
    while stamp() == before:
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torchrun(worker.__file__, str(folder))
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_ddp_matches_one_process_on_the_combined_batches(ranks, dtype):
    assert_close(ranks[0][str(dtype)], ranks[1][str(dtype)], atol=0, rtol=0)
    alone = worker.train(worker.build(dtype), dtype, [0, 1])
    assert_close(ranks[0][str(dtype)], alone, atol=1e-10, rtol=0)
    assert not dtype.is_complex or alone[1].imag.abs().max() > 0.01


def test_fsdp_works_around_an_unsharded_matrix_and_refuses_a_sharded_one(ranks):
    assert_close(ranks[0]["unsharded head"], ranks[0]["torch.float64"])
    assert all("leave it unsharded" in error for rank in ranks for error in rank["refusals"])


def test_fit_averages_the_gradients_of_different_batches(ranks, monkeypatch):
    """One process takes both batches of a step, and moves once along their mean gradient."""
    batches, step, gradients = Classes.batches, Run.step, []

    def both(self, *arguments):
        draw = batches(self, *arguments)
        return lambda number: SimpleNamespace(
            rows=self.rows, two=[*map(draw, [2 * number, 2 * number + 1])]
        )

    def twice(run, batch, points, _):
        first, second = batch.two
        step(copy.deepcopy(run), first, points[first.rows], gradients.append)
        step(run, second, points[second.rows], lambda own: own.add_(gradients.pop()).div_(2))

    assert torch.equal(ranks[0]["fit"], ranks[1]["fit"])
    assert not torch.allclose(
        ranks[0]["fit"], fit(*blobs(), **worker.FIXED, progress=False).matrix, atol=1e-2
    )
    monkeypatch.setattr(Classes, "batches", both)
    monkeypatch.setattr(Run, "step", twice)
    assert_close(
        ranks[0]["fit"], fit(*blobs(), **worker.FIXED, progress=False).matrix, atol=1e-3, rtol=1e-3
    )


def test_the_processes_choose_one_form_and_get_one_metric(ranks):
    """Each was given another seed."""
    assert ranks[0]["best"][0] == "hybrid"
    assert ranks[0]["best"][2] == ranks[1]["best"][2]
    assert torch.equal(ranks[0]["best"][1], ranks[1]["best"][1])
    assert evaluate(ranks[0]["best"][1], rings()[1])["map@r"] > 0.9


def test_the_processes_get_one_hybrid_metric(ranks):
    (points, info), (other_points, other_info) = (rank["hybrid"] for rank in ranks)
    assert torch.equal(points, other_points)
    assert info == other_info
    assert (info["form"], info["held_out"]["kind"]) == ("hybrid", "both")
    assert evaluate(points, products()[1])["map@r"] > 0.8


def test_the_processes_agree_on_copies_and_on_the_sides_of_a_search(ranks):
    (matrix, info), (other_matrix, other_info) = (rank["search"] for rank in ranks)
    assert torch.equal(matrix, other_matrix)
    assert info == other_info
    assert (info["gain"], info["copies"], info["held_out"]["gallery"]) == (True, 5, 60)


def test_evaluate_shares_out_the_queries(ranks):
    assert ranks[0]["scores"] == ranks[1]["scores"] == evaluate(*blobs())


def test_the_commands_speak_and_write_once_under_torchrun(mxl, photos):
    for link in range(embedding._CHUNK // 12):
        (photos / f"cat/{link}").symlink_to(photos / "dog")
    torchrun("-m", "mxl_torch", "embed", "photos", "-o", "x.npz", "--image-size", "4")
    np.testing.assert_array_equal(read("x.npz").signatures, read(photos, image_size=4).signatures)
    fitted = torchrun("-m", "mxl_torch", "fit", "x.npz", "--json", "--set", "steps=5")
    assert json.loads(fitted.stdout)["rank"] == load("metric.safetensors").rank
    assert fitted.stderr.count("Held-out") == 1
    line = "eval x.npz --metric metric.safetensors --json"
    shared, alone = (
        json.loads(torchrun("-m", "mxl_torch", *line.split()).stdout),
        json.loads(mxl(line).stdout),
    )
    assert shared == {name: pytest.approx(scores, abs=1e-3) for name, scores in alone.items()}


def test_transform_shares_out_its_rows_and_keeps_their_order(mxl, arrays):
    mxl("fit train.npz --holdout none --set steps=1")
    metric = load("metric.safetensors")
    rows = np.random.default_rng(0).normal(size=(10 * 2**20 // metric.dim, metric.dim))
    Path("shards").mkdir()
    for number, part in enumerate(np.array_split(rows.astype(np.float32), 7)):
        np.save(f"shards/part-{number}.npy", part)
    line = "transform shards -m metric.safetensors -o vectors.npy"
    assert torchrun("-m", "mxl_torch", *line.split()).stdout.count("Wrote") == 1
    np.testing.assert_allclose(np.load("vectors.npy"), metric.transform(rows), atol=1e-4)


def test_a_command_frees_its_process_group(mxl, arrays):
    """Threads of a group that is still alive now and then abort the process as it exits."""
    script = str(Path(__file__).with_name("freed.py"))
    done = torchrun(script, "fit", "train.npz", "--holdout", "none", "--set", "steps=1")
    assert "Wrote" in done.stdout


def test_a_rank_that_dies_ends_the_run_with_an_error(mxl, arrays):
    group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "WORLD_SIZE": "2"}
    line = "fit train.npz --set steps=100000 --checkpoint state --checkpoint-every 0 --quiet"
    leader, other = (start(line, **group, RANK=str(rank)) for rank in range(2))
    try:
        wait_for_change(Path("state"), leader)
        other.kill()
        assert "another process of this run has failed" in leader.communicate(timeout=60)[1]
    finally:
        for process in (leader, other):
            process.kill()
            process.communicate()
    assert leader.returncode == 1
    assert not Path("metric.safetensors").exists()


def test_a_fit_resumes_after_ctrl_c_and_after_a_kill(mxl, arrays):
    line = "fit train.npz --form linear --holdout none --set steps=600 --set batch_size=16 --quiet"
    taken = [0]
    for ending, code in [(signal.SIGINT, 130), (signal.SIGKILL, -9)]:
        process = start(f"{line} --checkpoint state --checkpoint-every 0")
        wait_for_change(Path("state"), process)
        process.send_signal(ending)
        assert "Traceback" not in process.communicate(timeout=60)[1]
        assert process.returncode == code
        taken.append(read_container("state", "checkpoint", 4)[0]["0/optimizer.step"])
    assert taken[0] < taken[1] < taken[2] < 600
    mxl(f"{line} --checkpoint state -o resumed")
    mxl(f"{line} -o unbroken")
    assert_close(load("resumed").matrix, load("unbroken").matrix)


def test_processes_share_the_photos_and_tune_on_all_of_them(tmp_path):
    photos, model = cluttered_photos(tmp_path / "photos"), tiny_tunable(tmp_path / "model")
    output, options = tmp_path / "metric", ["--encoder", model, "--no-cache", "--set", "steps=5"]
    torchrun("-m", "mxl_torch", "fit", photos, *options, "-o", output)
    later = read(cluttered_photos(tmp_path / "later", seed=1), like=(metric := load(output)))
    assert metric.info["tuning"]["photos"] == 144
    assert evaluate(metric.transform(later), later.labels)["map@r"] > 0.9
