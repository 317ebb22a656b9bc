"""Retrieval quality, time and memory of `fit` and its peers, as means of three seeds."""

import argparse
import itertools
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from tqdm import tqdm

from experiments.benchmarks.bench import LINEAR_SETS, RESULTS, SETS, load, publish
from experiments.benchmarks.methods import LINEAR, METHODS, NEED_OLD_SCIKIT_LEARN, RIVALS
from mxl_torch import evaluate

UNTIMED = ("Euclidean", "Cosine", "Its form at step 0", "Its form under Adam")


def measure(method: str, name: str, python: str) -> dict[str, list[float]]:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "trial.npz"
        subprocess.run(
            [python, "-W", "ignore", "-m", "experiments.benchmarks.trial", method, name, output],
            check=True,
        )
        with np.load(output) as trial:
            scores = [evaluate(trial[f"points{seed}"], load(name, "test")[1]) for seed in range(3)]
            costs = {key: np.ravel(trial[key]).tolist() for key in ("seconds", "megabytes")}
    return costs | {key: [100 * score[key] for score in scores] for key in ("recall@1", "map@r")}


def publish_tables(name: str, methods: dict, sets: tuple[str, ...], results: dict) -> None:
    """The scores and the costs of those methods that have been measured on all these sets."""
    means = {
        method: [{key: np.mean(v) for key, v in results[method][s].items()} for s in sets]
        for method in methods
        if results.get(method, {}).keys() >= set(sets)
    }

    def cell(scores: dict[str, float], column: int, key: str) -> str:
        best = max(round(row[column][key], 1) for row in means.values())
        return f"**{best:.1f}**" if round(scores[key], 1) == best else f"{scores[key]:.1f}"

    rows = [
        [m, *(f"{cell(s, c, 'recall@1')} / {cell(s, c, 'map@r')}" for c, s in enumerate(row))]
        for m, row in means.items()
    ]
    publish(name, ["Recall@1 / MAP@R", *sets], rows)
    rows = [
        [m, *(f"{s['seconds']:.1f} / {s['megabytes']:,.0f}" for s in row)]
        for m, row in means.items()
        if m not in UNTIMED
    ]
    publish(f"{name}-cost", ["Seconds / MB", *sets], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "methods", nargs="*", default=list(METHODS), help="measure only these again"
    )
    parser.add_argument("--sets", nargs="+", default=SETS, choices=SETS, help="and only on these")
    parser.add_argument(
        "--old-python", default=".venv-metric-learn/bin/python", help="has metric-learn"
    )
    options, saved = parser.parse_args(), RESULTS / "quality.json"
    RESULTS.mkdir(parents=True, exist_ok=True)
    results = json.loads(saved.read_text()) if saved.exists() else {}
    # Set by set, so that the times in one column are taken close together.
    for name, method in tqdm(list(itertools.product(options.sets, options.methods)), "trials"):
        if method in RIVALS or name in LINEAR_SETS:
            python = options.old_python if method in NEED_OLD_SCIKIT_LEARN else sys.executable
            results.setdefault(method, {})[name] = measure(method, name, python)
            saved.write_text(json.dumps(results))
    publish_tables("quality", RIVALS, SETS, results)
    publish_tables("linear", LINEAR, LINEAR_SETS, results)


if __name__ == "__main__":
    main()
