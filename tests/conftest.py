import gc
import os
import socket
import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from PIL import Image
from references import blobs

from mxl_torch.cli import main

os.environ["HF_HUB_OFFLINE"] = "1"
# The models stay where they are, although each test gets another cache folder.
os.environ.setdefault(
    "HF_HOME", str(Path(os.getenv("XDG_CACHE_HOME", "~/.cache"), "huggingface").expanduser())
)


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk through all the imported libraries


@pytest.fixture(autouse=True)
def no_network(monkeypatch, request):
    """Fail every name look-up, as on a machine that is offline, unless a test is marked."""
    if request.node.get_closest_marker("pretrained"):
        monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", False)
        return

    def refuse(*args, **kwargs):
        raise socket.gaierror("the tests have no network")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)


@pytest.fixture(autouse=True)
def own_machine(monkeypatch, request, tmp_path_factory):
    """A cache folder of the test's own. Unless it is marked, images become pixels on the CPU."""
    cache = Path(tempfile.mkdtemp(dir=tmp_path_factory.getbasetemp()))
    monkeypatch.setenv("XDG_CACHE_HOME", str(cache))
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name, **_: cache / name)
    if not any(map(request.node.get_closest_marker, ("pretrained", "defaults"))):
        monkeypatch.setattr("mxl_torch.data.images.encoders.DEFAULT", "pixels")
        monkeypatch.setattr("mxl_torch.data.images.precision.FASTEST", ())
    if not request.node.get_closest_marker("gpu"):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: False)


@pytest.fixture
def threads():
    """Sets torch's number of threads for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def mxl(tmp_path, monkeypatch):
    """Run a command in a fresh folder. With ``fails``, it must end in one line of error."""
    monkeypatch.chdir(tmp_path)

    def run(line, fails=False):
        result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert result.exit_code == int(fails), result.output
        if fails:
            assert not result.stdout
            assert result.stderr.rpartition("\r")[2].count("\n") == 1, result.stderr
        return result

    return run


@pytest.fixture
def arrays(tmp_path):
    """train.npz and test.npz, on which a metric gains much."""
    for seed, name in enumerate(["train", "test"]):
        signatures, labels = blobs(seed=seed)
        np.savez(tmp_path / name, signatures=signatures, labels=labels)


@pytest.fixture
def photos(tmp_path):
    """A folder of three classes that differ in their top rows, over strong noise below."""
    rng = np.random.default_rng(0)
    for level, name in enumerate(["cat", "dog", "eel"]):
        (tmp_path / "photos" / name).mkdir(parents=True)
        for number in range(12):
            pixels = np.full((12, 12, 3), rng.integers(256), np.uint8)
            pixels[:3] = 100 + 20 * level + rng.integers(3)
            Image.fromarray(pixels).save(tmp_path / "photos" / name / f"{number:02}.png")
    return tmp_path / "photos"
