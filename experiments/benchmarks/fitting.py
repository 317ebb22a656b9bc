"""The time of `fit`: beside training the MLP head, and beside another fit."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np

from experiments.benchmarks import heads, methods
from experiments.benchmarks.bench import duration, load, publish, race, timed
from experiments.benchmarks.parts import run_parts

SETS = ("grocery", "banking", "emoji", "kanji", "fashion", "mnist")
HEAD = "The MLP head"
FORMS = ("best", "linear", "cosine")


def _column(name: str) -> dict[str, str]:
    """Median times as multiples of the head's."""
    fits = {HEAD: partial(heads.head, kind="mlp")}
    fits |= {form: partial(methods.ours, form=form) for form in FORMS}
    data = load(name, "train")
    runs = [[timed(partial(fit, *data, seed))[0] for fit in fits.values()] for seed in range(3)]
    times = dict(zip(fits, np.median(runs, 0), strict=True))
    cells = {key: f"{seconds / times[HEAD]:.2f}x" for key, seconds in times.items()}
    return cells | {HEAD: duration(times[HEAD])}


def forms(_: Path) -> None:
    # torch's optimizers import much on first use.
    methods.ours(*(part[:100] for part in load("mnist", "train")), 0)
    columns = [_column(name) for name in SETS]
    rows = [[key, *(cells[key] for cells in columns)] for key in columns[0]]
    publish("fitting", ["Fit", *SETS], rows)


def crowded(folder: Path) -> None:
    """Whole commands, each with torch's default number of threads."""

    def at_once(count: int, name: str, form: str) -> None:
        line = [sys.executable, "-m", "mxl_torch", "fit", f"data/{name}/train.npz", "--form", form]
        lines = [[*line, "-q", "-o", str(folder / f"metric{number}")] for number in range(count)]
        begun = [subprocess.Popen(words, stdout=subprocess.DEVNULL) for words in lines]
        if {process.wait() for process in begun} != {0}:
            raise RuntimeError(f"a fit on {name} failed")

    rows = []
    for name, form in (("grocery", "best"), ("mnist", "linear")):
        one, two = race([partial(at_once, count, name, form) for count in (1, 2)], 3)
        rows.append([f"{name}, {form}", duration(one), f"{two / one:.2f}x"])
    publish("crowded", ["`mxl fit`", "Alone", "Two at once"], rows)


if __name__ == "__main__":
    run_parts(__doc__, forms, crowded)
