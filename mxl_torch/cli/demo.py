"""``mxl demo``."""

import shlex
from dataclasses import replace
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from mxl_torch._runtime.progress import portion
from mxl_torch.cli import options
from mxl_torch.cli.console import Console, command

_NEXT = """\
Open {report} to see the neighbours before and after.

For your own images, with a sub-folder for each class:
  mxl fit photos --report report.html
  mxl index photos --metric metric.safetensors -o index.safetensors
Embeddings work too: a .csv, .parquet or .npz file in place of a folder.

To search the demo's images in a browser, with the pictures in {queries} for queries:
  {serve}"""
_QUERIES = 20


@command("demo")
@options.output("mxl-demo", "The folder for the metric, the report and an index.")
@options.seed
@options.backend("torch")
def demo(console: Console, output: Path, seed: int, backend: str) -> None:
    """Learn and evaluate a metric on a bundled sample of Fashion-MNIST, offline."""
    import numpy as np
    from PIL import Image

    from mxl_torch import Index, compare, fit
    from mxl_torch.data import Dataset

    output.mkdir(parents=True, exist_ok=True)
    with files("mxl_torch.data").joinpath("sample/fashion-mnist.npz").open("rb") as file:
        sample = dict(np.load(file))
    train, test = (
        Dataset(
            sample[f"{part}_images"].reshape(-1, 784) / np.float32(255), sample[f"{part}_labels"]
        )
        for part in ("train", "test")
    )
    title = "Fashion-MNIST (Zalando Research, MIT licence)"
    console.note(
        f"{title}: learning from the pixels of {len(train):,} images, "
        f"testing on {len(test):,} others."
    )
    with portion(0.9):
        metric = fit(train, holdout="items", seed=seed, progress=console.progress)
    metric.save(output / "metric.safetensors")
    result, report = compare(test, metric=metric, rates=(), backend=backend), output / "report.html"
    images = sample["test_images"]
    page = result._page(
        title=f"The pixels of {title}", pictures=lambda n: Image.fromarray(images[n])
    )
    page.save(report)

    def written(folder: Path, pictures: Any) -> list[Path]:
        folder.mkdir(exist_ok=True)
        paths = [folder / f"{number}.png" for number in range(len(pictures))]
        for path, picture in zip(paths, pictures, strict=True):
            Image.fromarray(picture).save(path)
        return paths

    written(queries := output / "queries", images[:_QUERIES])
    items = Dataset.of_images(written(output / "items", sample["train_images"]))
    source = {"encoder": {"name": "pixels", "size": 28, "grey": True}}
    index = output / "index.safetensors"
    Index.build(replace(train, files=items.files), metric, source=source).save(index)
    serve = shlex.join(["mxl", "serve", index.as_posix()])
    if not all(map(find_spec, ("fastapi", "uvicorn"))):
        serve = f'pip install ".[serve]"\n  {serve}'
    said = _NEXT.format(report=report, queries=queries, serve=serve)
    facts = {"report": str(report), "index": str(index)}
    console.result(result.scores | facts, f"\n{result}\n\n{said}")
