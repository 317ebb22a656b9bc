"""From grocery's training photos to a served name, beside what the encoder's own library takes.

The cache starts empty. Each command runs in a new process, as does the plain loop with its head.
"""

import contextlib
import http.client
import json
import multiprocessing
import shutil
import subprocess
import sys
import tempfile
from itertools import cycle
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from transformers import AutoImageProcessor, AutoModel

from experiments.benchmarks.bench import duration, given_source, publish, race, timed
from mxl_torch.data.images.encoders import DEFAULT

MXL = [sys.executable, "-m", "mxl_torch"]


def mxl(*arguments: object) -> float:
    return timed(lambda: subprocess.run([*MXL, *map(str, arguments)], check=True))[0]


def usual_way(folder: Path) -> None:
    from experiments.benchmarks.encoding import plain_loop
    from experiments.benchmarks.heads import head

    photos = sorted(folder.rglob("*.jpg"))
    labels = np.unique([photo.parent.name for photo in photos], return_inverse=True)[1]
    signatures = plain_loop(DEFAULT, photos)
    head(signatures, labels, 0, "mlp")(signatures)


def served(photos: list[Path]) -> list[float]:
    """The seconds for one photo, by the library and by the service. No photo comes twice."""
    model, prepare = AutoModel.from_pretrained(DEFAULT), AutoImageProcessor.from_pretrained(DEFAULT)
    theirs, ours = cycle(photos), cycle(photos)

    @torch.inference_mode()
    def plain() -> None:
        model(**prepare(Image.open(next(theirs)).convert("RGB"), return_tensors="pt"))

    command = [*MXL, "serve", "index.safetensors", "--port", "0", "--json", "-q"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            port = int(json.loads(server.stdout.readline())["url"].rpartition(":")[2])
            connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)

            def ask() -> None:
                connection.request("POST", "/identify", next(ours).read_bytes())
                assert b"candidates" in connection.getresponse().read()

            return race([plain, ask], 10, 10)
        finally:
            server.terminate()


def measured(source: Path) -> list[list[str]]:
    train, later = source / "train", sorted((source / "val").rglob("*.jpg"))
    peer = multiprocessing.get_context("spawn").Process(target=usual_way, args=(train,))
    usual = timed(lambda: (peer.start(), peer.join()))[0]
    assert not peer.exitcode
    cache = "--cache", "cache"
    first = mxl("fit", train, *cache)
    indexing = mxl("index", train, "-m", "metric.safetensors", *cache)
    plain, answer = served(later)
    for photo in later[::2][: len([*train.rglob("*.jpg")]) // 20]:
        (folder := Path("more", photo.parent.name)).mkdir(parents=True, exist_ok=True)
        shutil.copy(photo, folder / f"more-{photo.name}")
    adding = mxl("index", "more", "--add", *cache)
    again = mxl("refit", "index.safetensors", *cache)
    rows = [
        ("`mxl fit` and `mxl index`", first + indexing, "The plain loop and a head", usual),
        ("`mxl refit` after 5% more photos", again, "The first `mxl fit`", first),
        ("The same, with adding them", adding + again, "The first `mxl fit`", first),
        ("One photo through the service", answer, "The library's call", plain),
    ]
    return [[a, duration(x), b, duration(y), f"{x / y:.2f}x"] for a, x, b, y in rows]


if __name__ == "__main__":
    given = given_source(__doc__).resolve()
    with tempfile.TemporaryDirectory() as temporary, contextlib.chdir(temporary):
        table = measured(given)
    publish("journey", ["Work", "Time", "Against", "Time", "Ratio"], table)
