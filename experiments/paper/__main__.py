"""Reproduce the paper: python -m experiments.paper [--quick] [--output FOLDER] [NAME ...]."""

import argparse
import json
import time
from pathlib import Path

from tqdm import tqdm

from experiments.paper import (
    asynchrony,
    cooperation,
    feedback,
    medium_access,
    metric,
    mobility,
    rates,
    static,
)
from experiments.paper.lab import Lab

EXPERIMENTS = {
    module.__name__.rpartition(".")[2]: module
    for module in (
        static,
        mobility,
        rates,
        asynchrony,
        medium_access,
        metric,
        feedback,
        cooperation,
    )
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(EXPERIMENTS))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("--output", type=Path, default=Path("results/paper"))
    options = parser.parse_args(arguments)
    if unknown := set(options.names) - EXPERIMENTS.keys():
        parser.error(f"unknown experiment {min(unknown)!r}")
    options.output.mkdir(parents=True, exist_ok=True)
    for name in tqdm(options.names or EXPERIMENTS, "experiments"):
        start = time.perf_counter()
        numbers = EXPERIMENTS[name].run(Lab(options.output, options.quick))
        (options.output / f"{name}.json").write_text(json.dumps(numbers, indent=1) + "\n")
        tqdm.write(f"{options.output / name}.png and .json in {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
