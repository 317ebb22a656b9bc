"""Thresholds on fresh data, a growing index, and the search for duplicates."""

import io
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

from experiments.benchmarks.bench import duration, load, publish, timed
from experiments.benchmarks.parts import run_parts
from experiments.benchmarks.scale import SIZES, command, generate
from mxl_torch import Index, fit


def thresholds(_: Path) -> None:
    """The share of all the test part's non-matching pairs that is within each threshold."""
    rows = []
    for name in ("grocery", "banking", "emoji", "kanji", "letter"):
        test, labels = load(name, "test")
        for form in ("linear", "best"):
            metric = fit(*load(name, "train"), form=form, progress=False)
            points = torch.from_numpy(metric.transform(test)).double()
            distances, same = torch.cdist(points, points).numpy(), labels[:, None] == labels
            matching, others = distances[np.triu(same, 1)], distances[np.triu(~same)]
            cells = []
            for rate in (1e-2, 1e-3, 1e-4):
                try:
                    limit = metric.threshold(rate)
                except ValueError:
                    cells.append("refused")
                    continue
                achieved, found = (others <= limit).mean(), (matching <= limit).mean()
                cells.append(f"{achieved / rate:.2f}x, {100 * found:.1f}%")
            rows.append([name, form if form == metric.form else f"best ({metric.form})", *cells])
    publish("thresholds", ["Data", "Form", "1e-2", "1e-3", "1e-4"], rows)


def updates(folder: Path) -> None:
    path, _, labels = generate(folder, SIZES[-1])
    signatures, rows = np.load(path, mmap_mode="r"), []
    metric = fit(
        signatures[:100_000], np.load(labels)[:100_000], form="linear", rank=32, progress=False
    )
    new, saved = signatures[:1000] + 1, folder / "index"
    np.savez(folder / "new", signatures=new, ids=[f"new {row}" for row in range(1000)])
    for factory in ("Flat", "IVF1024,Flat", "HNSW16"):
        building, index = timed(partial(Index.build, signatures, metric, factory=factory))
        index.save(saved)
        adding, _ = timed(partial(index.add, new, ids=np.arange(-1000, 0)))
        removing, _ = timed(partial(index.remove, np.arange(1000)))
        whole, _, _ = command("index", folder / "new.npz", "--add", "-o", saved)
        rows.append([f"`{factory}`", *map(duration, (building, adding, removing, whole))])
    publish("updates", ["Index", "`build`", "`add`", "`remove`", "`mxl index --add`"], rows)


def _planted(labels: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The labels with the ``count`` after the first ``count`` changed to others."""
    changed, classes = labels.copy(), labels.max() + 1
    changed[count : 2 * count] += rng.integers(1, classes, count)
    return changed % classes


def _marked(result: dict[str, Any], count: int) -> list[str]:
    """How the lists compare with the truth: the last ``count`` rows are copies of the first."""
    groups = [{int(item["id"]) for item in group} for group in result["groups"]]
    shift = result["rows"] - count
    found = sum(row + shift in group for group in groups for row in group)
    others = sum(count <= row < shift for group in groups for row in group)
    listed = np.array([int(item["id"]) for item in result["mislabelled"]])
    right = int(((count <= listed) & (listed < 2 * count)).sum())
    return [
        f"{found / count:.1%}",
        f"{others:,}",
        f"{right / count:.1%}",
        f"{len(listed) - right:,}",
    ]


MARKS = ["Copies found", "Others grouped", "Wrong labels found", "Others listed"]


def duplicates(folder: Path) -> None:
    """A row in a hundred is copied, with a tenth of the noise, and another is mislabelled."""
    rows, rng = [], np.random.default_rng(0)
    path, _, labels = generate(folder, 50_000)  # other rows of the same classes
    fit(np.load(path), np.load(labels), form="linear", progress=False).save(folder / "metric")
    for size in SIZES:
        path, _, labels = generate(folder, size)
        signatures, labels, count = np.load(path), np.load(labels), size // 100
        signatures[-count:] = signatures[:count] + rng.normal(0, 0.14, (count, 128))
        labels[-count:] = labels[:count]
        np.save(folder / "x", signatures)
        np.save(folder / "y", _planted(labels, count, rng))
        data = folder / "x.npy", "--labels", folder / "y.npy", "-m", folder / "metric"
        seconds, megabytes, result = command("duplicates", *data)
        rows.append(
            [f"{size:,}", duration(seconds), f"{megabytes:,.0f} MB", *_marked(result, count)]
        )
    publish("duplicates", ["Rows", "Time", "Peak memory", *MARKS], rows)


def findings(folder: Path) -> None:
    """The demo's 3,000 training images, of which 150 are copied and 150 mislabelled."""

    def compressed(image: Image.Image) -> Image.Image:
        image.save(buffer := io.BytesIO(), "JPEG", quality=50)
        return Image.open(buffer)

    changes = {
        "JPEG at quality 50": compressed,
        "Halved and enlarged again": lambda image: image.resize((14, 14)).resize((28, 28)),
        "A tenth darker": lambda image: image.point(lambda value: 0.9 * value),
        "Moved by a pixel": lambda image: image.rotate(0, translate=(1, 0)),
    }
    with files("mxl_torch.data").joinpath("sample/fashion-mnist.npz").open("rb") as file:
        sample = dict(np.load(file))
    images, labels = (
        sample["train_images"],
        np.unique(sample["train_labels"], return_inverse=True)[1],
    )
    labels, rows = _planted(np.r_[labels, labels[:150]], 150, np.random.default_rng(0)), []
    for name, change in changes.items():
        copies = [np.array(change(Image.fromarray(image))) for image in images[:150]]
        np.savez(folder / "x", signatures=np.r_[images, copies] / 255, labels=labels)
        rows.append([name, *_marked(command("duplicates", folder / "x.npz")[2], 150)])
    publish("findings", ["Copy", *MARKS], rows)


if __name__ == "__main__":
    run_parts(__doc__, thresholds, findings, updates, duplicates)
