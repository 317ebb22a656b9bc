"""Users share a medium, in one process and with a process for each.

The paper leaves the utility open. Here it is ``3x - 1.5x^2``.
"""

import json
import socket
import subprocess
import sys
from pathlib import Path
from typing import Any

import torch

from experiments.paper import lab
from experiments.paper.lab import SCHEDULE, percent, spread
from experiments.paper.plots import Plot
from mxl_torch.games import Asynchronous, MediumAccess, play


def equilibrium(users: int) -> float:
    """Where the slope ``3 - 3x`` meets the contention ``1 - (1 - x)^(users - 1)``."""
    x = 1.0
    for _ in range(50):  # each round shrinks the error to a third, or less
        x = (2 + (1 - x) ** (users - 1)) / 3
    return x


def _in_separate_processes(starts: torch.Tensor, steps: int) -> torch.Tensor:
    """``(steps + 1, seeds, users)`` probabilities from medium_access_user.py."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        f"--nproc-per-node={starts.shape[1]}",
    ]
    address = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    script = [
        str(Path(__file__).with_name("medium_access_user.py")),
        json.dumps(starts.T.tolist()),
        str(steps),
        json.dumps(SCHEDULE),
    ]
    done = subprocess.run([*launcher, *address, *script], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return torch.tensor(json.loads(done.stdout), dtype=torch.float64).permute(1, 2, 0)


def in_one_process(starts: torch.Tensor, noise: float, steps: int) -> dict[str, torch.Tensor]:
    """For each kind of feedback, ``(steps + 1, seeds, users)`` probabilities."""
    game = MediumAccess(users := starts.shape[1])
    rates = [(0.9, 0.5, 0.3)[user % 3] for user in range(users)]
    modes: dict[str, dict[str, Any]] = {
        "synchronous": {},
        "own timers, delays up to 5": {"timing": Asynchronous(rates, max_delay=5)},
        f"{percent(noise)} noise": {"noise": noise},
    }
    paths = {}
    for name, options in modes.items():
        histories = (
            play(game, steps, start=list(start[:, None, None]), seed=seed, **SCHEDULE, **options)
            for seed, start in enumerate(starts)
        )
        paths[name] = torch.stack([game.probabilities(one.actions) for one in histories], 1)
    return paths


def run(users: int = 3, noise: float = 1, steps: int = 400, seeds: int = lab.SEEDS) -> lab.Results:
    generator = torch.Generator().manual_seed(0)
    starts = 0.02 + 0.96 * torch.rand(seeds, users, generator=generator, dtype=torch.float64)
    paths = in_one_process(starts, noise, steps)
    paths["a process each"] = apart = _in_separate_processes(starts, steps)

    plot, numbers = Plot(1, 2), {}
    left = plot.panel("A process for each user: the first steps", "Step", "Access probability")
    left.axes.locator_params("x", integer=True)
    for user, path in enumerate(apart[:21, 0].T):
        left.curve(f"user {user}", range(len(path)), path, marker=".")
    left.guide("equilibrium", [0, min(steps, 20)], equilibrium(users))
    left.legend("lower right")
    right = plot.panel("All users", "Step", "Largest distance\nfrom equilibrium", yscale="log")
    for name, path in paths.items():
        errors = (path - equilibrium(users)).abs().amax(2)
        numbers[f"{name}: distance at the end"] = spread(errors[-1])
        right.curve(name, range(steps + 1), errors, floor=1e-16, ls=":" if path is apart else "-")
    plot.legend(right)
    difference = (apart - paths["synchronous"]).abs().max().item()
    numbers["largest difference between one process and several"] = difference
    return numbers, {"medium_access": plot}
