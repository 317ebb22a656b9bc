"""``mxl demo``."""

from importlib.resources import files
from pathlib import Path

from mxl_torch._runtime.progress import portion
from mxl_torch.cli import options
from mxl_torch.cli.console import Console, command

_NEXT = """\
Open {report} to see the neighbours before and after.

Next, on your own images, with a sub-folder for each class:
  pip install ".[transformers]"
  mxl fit photos --form best --encoder google/siglip-base-patch16-224 --report report.html
  mxl index photos --metric metric.safetensors -o index.safetensors
  mxl search index.safetensors query.jpg
Embeddings work too: a .csv, .parquet or .npz file in place of a folder."""


@command("demo")
@options.output("mxl-demo", "The folder for the metric and the report.")
@options.seed
@options.backend("torch")
def demo(console: Console, output: Path, seed: int, backend: str) -> None:
    """Learn and evaluate a metric on a bundled sample of Fashion-MNIST, offline."""
    import numpy as np
    from PIL import Image

    from mxl_torch import compare, fit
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
        metric = fit(train, form="best", seed=seed, progress=console.progress)
    metric.save(output / "metric.safetensors")
    result, report = compare(test, metric=metric, rates=(), backend=backend), output / "report.html"
    images = sample["test_images"]
    page = result._page(
        title=f"The pixels of {title}", pictures=lambda n: Image.fromarray(images[n])
    )
    page.save(report)
    console.result(
        result.scores | {"report": str(report)}, f"\n{result}\n\n{_NEXT.format(report=report)}"
    )
