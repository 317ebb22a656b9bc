"""How often a gain that `fit` claims is a loss on fresh data, and how far off its size is."""

import argparse
import itertools
import json
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from experiments.benchmarks.awkward import KINDS, Arguments
from experiments.benchmarks.bench import RESULTS, publish
from mxl_torch import evaluate, fit

FORMS, SIGNALS = ("linear", "cosine", "kernel", "best", "hybrid"), (0.0, 0.3, 0.6, 1.0)
PLAIN = {"euclidean": np.asarray, "cosine": lambda x: x / np.linalg.norm(x, axis=1, keepdims=True)}


def fresh_score(transform: Callable[[Any], Any], sets: list[Arguments], key: str) -> float:
    def placed(arguments: Arguments) -> Arguments:
        rows = arguments.keys() & {"signatures", "gallery"}
        return arguments | {name: transform(arguments[name]) for name in rows}

    key = {"reciprocal_rank": "mrr"}.get(key, key)
    return float(np.mean([evaluate(**placed(arguments))[key] for arguments in sets]))


def trial(kind: str, form: str, signal: float, seed: int) -> dict[str, Any]:
    """One fit's claimed and real score for the whole ranking, and those of its baseline."""
    rng = np.random.default_rng(
        [seed, list(KINDS).index(kind), FORMS.index(form), int(10 * signal)]
    )
    train, fresh = KINDS[kind](rng, signal)
    with warnings.catch_warnings(action="ignore"):
        metric = fit(**train, form=form, seed=seed, progress=False)
    held = metric.info["held_out"]
    baseline, key = held["baseline"], list(held["learned"])[1]
    maps, both = (PLAIN[baseline], metric.transform), kind.endswith("known and new")
    return {
        "on new classes": [fresh_score(to, fresh[:1], key) for to in maps] if both else None,
        **{"kind": kind, "form": form, "signal": signal, "gain": metric.info["gain"]},
        "claimed": [held[baseline][key], held["learned"][key]],
        "real": [fresh_score(to, fresh, key) for to in maps],
    }


def row(name: str, trials: list[dict[str, Any]]) -> list[Any]:
    if not (gains := [one for one in trials if one["gain"]]):
        return [name, len(trials), 0, 0, ""]
    claimed, real = (100 * np.array([one[key] for one in gains]) for key in ("claimed", "real"))
    off = np.diff(claimed - real).ravel()
    error = f"{np.median(off):+.1f} ({off[np.abs(off).argmax()]:+.1f})"
    return [name, len(trials), len(gains), int((np.diff(real) < 0).sum()), error]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2)
    seed = parser.parse_args().seed
    cases = list(itertools.product(KINDS, FORMS, SIGNALS, [seed]))
    with ProcessPoolExecutor(None, get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        trials = list(tqdm(pool.map(trial, *zip(*cases, strict=True)), total=len(cases)))
    rows = [row(kind, [one for one in trials if one["kind"] == kind]) for kind in KINDS]
    header = ["Data", "Fits", "Gains claimed", "Of those, losses", "Gain's error"]
    publish("trust", header, [*rows, row("All", trials)])
    new = [one["on new classes"] for one in trials if one["gain"] and one["on new classes"]]
    gains = 100 * np.diff(new).ravel()
    cells = [len(gains), int((gains < 0).sum()), f"{np.median(gains):+.1f}", f"{gains.min():+.1f}"]
    header = ["Gains claimed on both", "Losses on new classes", "Median there", "Worst"]
    publish("trust-new", header, [cells])
    (RESULTS / "trust.json").write_text(json.dumps(trials))


if __name__ == "__main__":
    main()
