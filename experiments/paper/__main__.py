"""Reproduce the paper, or run its experiments with other parameters."""

import argparse
import json
import time
from pathlib import Path

from tqdm import tqdm

from experiments.paper import (
    asynchrony,
    cooperation,
    feedback,
    flags,
    medium_access,
    metric,
    mobility,
    rates,
    static,
)

EXPERIMENTS = {
    module.__name__.rpartition(".")[2]: module.run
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


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m experiments.paper", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"{', '.join(EXPERIMENTS)}; by default all"
    )
    for flag, (kind, meaning) in flags.FLAGS.items():
        takers = [name for name, run in EXPERIMENTS.items() if flag in flags.defaults(run)]
        meaning += f" (for {'all' if takers == [*EXPERIMENTS] else ', '.join(takers)})"
        parser.add_argument(f"--{flag}", type=kind, action=flags.Once, help=meaning)
    parser.add_argument("--quick", action="store_true", help="tiny defaults, to see that it runs")
    parser.add_argument(
        "--output",
        type=Path,
        action=flags.Once,
        default=Path("results/paper"),
        help="the folder to write to; by default %(default)s",
    )
    return parser


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    if unknown := set(options.names) - EXPERIMENTS.keys():
        parser.error(f"unknown experiment {min(unknown)!r}; there are {', '.join(EXPERIMENTS)}")
    given = {flag: value for flag in flags.FLAGS if (value := getattr(options, flag)) is not None}
    try:
        chosen = {
            name: flags.settings(name, EXPERIMENTS[name], given, options.quick)
            for name in options.names or EXPERIMENTS
        }
    except ValueError as error:
        parser.error(f"{error}" + ("" if options.names else ". Name the experiments to run."))
    options.output.mkdir(parents=True, exist_ok=True)
    for name, settings in tqdm(chosen.items(), "experiments"):
        start = time.perf_counter()
        try:
            numbers, plots = EXPERIMENTS[name](**settings)
        except ValueError as error:
            parser.error(f"{name}: {error}")
        for stem, plot in plots.items():
            plot.save(options.output / stem)
        report = json.dumps({"settings": settings} | numbers, indent=1)
        (options.output / f"{name}.json").write_text(report + "\n")
        seconds = time.perf_counter() - start
        tqdm.write(f"{options.output / name}.png, .csv and .json in {seconds:.0f} s")


if __name__ == "__main__":
    main()
