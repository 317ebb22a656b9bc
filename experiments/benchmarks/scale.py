"""Up to ten million signatures, 4,096 dimensions, and two processes, on generated classes."""

import contextlib
import io
import json
import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmarks.bench import duration, publish, race, timed
from experiments.benchmarks.parts import run_parts
from experiments.benchmarks.trial import watched
from mxl_torch import Index, fit, load
from mxl_torch.cli import main as mxl

SIZES, SHARD = (100_000, 1_000_000), 250_000


def generate(folder: Path, rows: int, width: int = 128, classes: int = 1000) -> list[str]:
    """Write classes that differ in 32 directions, under noise in all; return their arguments."""
    path, rng = folder / f"{rows}x{width}x{classes}.npy", np.random.default_rng(0)
    labels_path = path.with_suffix(".labels.npy")
    if not path.exists():
        turn = np.linalg.qr(rng.standard_normal((width, width), np.float32)).Q
        centres = rng.standard_normal((classes, 32), np.float32)
        spread = np.where(np.arange(width) < 32, 0.8, 1.5)
        labels = rng.integers(classes, size=rows)
        signatures = np.lib.format.open_memmap(path, "w+", np.float32, (rows, width))
        for start in range(0, rows, 10_000):
            block = rng.standard_normal((10_000, width), np.float32) * spread.astype(np.float32)
            block[:, :32] += centres[labels[start : start + 10_000]]
            signatures[start : start + 10_000] = block @ turn
        signatures.flush()
        np.save(labels_path, labels)
    return [str(path), "--labels", str(labels_path)]


def _command(arguments: list[str]) -> tuple[float, float, Any]:
    with contextlib.redirect_stdout(io.StringIO()) as output:
        seconds, megabytes, _ = watched(
            lambda: mxl([*arguments, "--json", "-q"], standalone_mode=False)
        )
    return seconds, megabytes, json.loads(output.getvalue())


def command(*arguments: Any) -> tuple[float, float, Any]:
    """A command's seconds and megabytes past the imports, in a new process, and its result."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_command, list(map(str, arguments))).result()


def widths(folder: Path) -> None:
    rows = []
    for width in (128, 512, 2048, 4096):
        data = generate(folder, 20_000, width, 50)
        seconds, megabytes, result = command("fit", *data, "-o", folder / "metric")
        scores = (result["held_out"][side]["map@r"] for side in ("euclidean", "learned"))
        gain = " to ".join(f"{100 * score:.1f}" for score in scores)
        rows.append([f"{width:,}", duration(seconds), f"{megabytes:,.0f} MB", gain])
    publish("widths", ["Dimensions", "Time", "Peak memory", "Held-out MAP@R"], rows)


def sampled(folder: Path) -> None:
    """Three distances, on a gallery of 512 MB."""
    data, metric, rows = generate(folder, 1_000_000), folder / "metric", []
    command("fit", *data, "--form", "linear", "-o", metric)
    for queries in (200, 1000):
        seconds, megabytes, _ = command("eval", *data, "-m", metric, "--sample", queries)
        costs = [duration(seconds), f"{megabytes:,.0f} MB", f"{megabytes / 512:.2f}x"]
        rows.append([f"`eval --sample {queries}`", *costs])
    publish("sampled", ["Command", "Time", "Peak memory", "Of the gallery's size"], rows)


def sharded(folder: Path, rows: int) -> Path:
    """The same classes as a folder of shards, with files of labels and of ids like item-0000042."""
    signatures, _, labels = generate(folder, rows)
    arrays = {"part": np.load(signatures, mmap_mode="r"), "labels": np.load(labels)}
    (shards := folder / f"shards-{rows}").mkdir()
    for number, start in enumerate(range(0, rows, SHARD)):
        for name, array in arrays.items():
            np.save(shards / f"{name}-{number}.npy", array[start : start + SHARD])
        ids = [f"item-{row:07}" for row in range(start, start + SHARD)]
        np.save(shards / f"ids-{number}.npy", ids)
    np.save(folder / "queries.npy", arrays["part"][:1000])
    return shards


def shards(folder: Path) -> None:
    metric, index, queries = folder / "metric", folder / "index", folder / "queries.npy"
    cells: dict[str, list[str]] = {}
    for size in (1_000_000, 10_000_000):
        data = sharded(folder, size)
        lines = {
            "fit": [data, "-o", folder / "best"],
            "fit --form linear": [data, "-o", metric],
            "transform": [data, "-m", metric, "-o", data / "vectors.npy"],
            "index": [data, "-m", metric, "-o", index, "--factory", "IVF1024,PQ32"],
            "search": [index, queries],
        }
        for name in ("fit", "fit --form linear", "index", "search", "transform"):
            seconds, megabytes, result = command(*name.split(), *lines[name])
            cells.setdefault(name, []).extend([duration(seconds), f"{megabytes:,.0f} MB"])
            if name.startswith("fit"):
                print(size, "rows:", result["held_out"]["learned"])
        shutil.rmtree(data)
    header = ["Command", "A million rows", "Peak memory", "Ten million", "Peak memory"]
    publish("shards", header, [[f"`{name}`", *cells[name]] for name in lines])


def two_classes(folder: Path) -> None:
    """Every query ranks half the gallery, which is the most work that 100,000 rows can be."""
    seconds, megabytes, _ = command("eval", *generate(folder, 100_000, classes=2))
    row = ["`eval`, 100,000 x 128 in two classes", duration(seconds), f"{megabytes:,.0f} MB"]
    publish("two_classes", ["Command", "Time", "Peak memory"], [row])


def indexes(folder: Path) -> None:
    rows = []
    for size in SIZES:
        path, _, labels = generate(folder, size)
        signatures = np.load(path, mmap_mode="r")
        queries, gallery = np.array(signatures[:1000]), signatures[1000:]
        for rank in (128, 32):
            metric = fit(gallery, np.load(labels)[1000:], form="linear", rank=rank, progress=False)
            for factory in ("Flat", "IVF1024,Flat"):
                building, index = timed(partial(Index.build, gallery, metric, factory=factory))
                found = index.search(queries).rows
                if factory == "Flat":
                    exact = found
                rate = len(queries) / race([partial(index.search, queries)], 3)[0]
                recall = (found[:, :, None] == exact[:, None]).any(2).mean()
                costs = [duration(building), f"{rate:,.0f}", f"{recall:.1%}"]
                rows.append([f"{size:,}", rank, f"`{factory}`", *costs])
    header = ["Items", "Rank", "Index", "Build", "Queries a second", "Exact top 10 found"]
    publish("indexes", header, rows)


def processes(folder: Path) -> None:
    """The time of a step is the slope between two lengths, which leaves out the start-up."""
    data, metric, rows = generate(folder, 100_000), folder / "metric", []
    launcher = [sys.executable, "-m", "torch.distributed.run", "--master-addr=127.0.0.1"]
    fitting = ["-m", "mxl_torch", "fit", *data, "-o", str(metric), "--holdout", "none", "-q"]
    fitting += ["--form", "linear"]
    for count, threads in [(1, 1), (1, 2), (2, 1)]:
        line = [*launcher, f"--nproc-per-node={count}", *fitting, "--set"]
        environment = os.environ | {"OMP_NUM_THREADS": str(threads)}
        run = partial(subprocess.run, env=environment, check=True, capture_output=True)
        short, long = race([partial(run, [*line, f"steps={steps}"]) for steps in (100, 2100)], 1)
        step, size = (long - short) / 2000, min(128, load(metric).info["settings"]["subspace"])
        exchanged = 4 * size**2 * (count > 1)
        rows.append(
            [count, threads, duration(step), f"{256 * count / step:,.0f}", f"{exchanged:,}"]
        )
    header = ["Processes", "Threads each", "Step", "Rows a second", "Bytes reduced in a step"]
    publish("processes", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, widths, shards, sampled, indexes, processes, two_classes)
