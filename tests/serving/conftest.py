import json
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import httpx
import numpy as np
import pytest
from pages import HOSTILE
from PIL import Image

from mxl_torch import Index
from mxl_torch.data import read

LOOK_UP = socket.getaddrinfo


@pytest.fixture(autouse=True)
def loopback(no_network, monkeypatch):
    def look_up(host, *rest, **options):
        assert host == "127.0.0.1"
        return LOOK_UP(host, *rest, **options)

    monkeypatch.setattr(socket, "getaddrinfo", look_up)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """``photos`` of twelve colours, of which the first has a hostile name, and their ``index``."""
    root, rng = tmp_path_factory.mktemp("service"), np.random.default_rng(0)
    for name in [HOSTILE, *"bcdefghijkl"]:
        (root / "photos" / name).mkdir(parents=True)
        colour = rng.integers(20, 200, size=(2, 2, 3))
        for number in range(4):
            pixels = (colour + rng.integers(9, size=(2, 2, 3))).astype(np.uint8)
            Image.fromarray(pixels).resize((40, 30)).save(root / "photos" / name / f"{number}.png")
    photos = read(root / "photos", image_size=2, progress=False)
    Index.build(photos, metadata={"half": np.repeat(["early", "late"], 24)}).save(root / "index")
    return root


@pytest.fixture(scope="module")
def service(folder):
    """A client of the real command, which serves a copy of that index."""
    served = shutil.copy(folder / "index", folder / "served")
    command = [sys.executable, "-m", "mxl_torch", "serve", served, "--port", "0", "--json"]
    command += ["--allow-host", "shop.example.com"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[2]
    ) as process:
        try:
            url = json.loads(process.stdout.readline())["url"]
            with httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
                yield client
        finally:
            process.send_signal(signal.SIGTERM)
