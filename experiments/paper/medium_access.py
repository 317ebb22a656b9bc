"""Three users share a medium, in one process and with a process for each."""

import json
import math
import socket
import subprocess
import sys
from pathlib import Path
from typing import Any

import torch

from experiments.paper.lab import Lab, band, panels, spread
from mxl_torch.games import Asynchronous, MediumAccess, Noise, play

EQUILIBRIUM = (5 - math.sqrt(13)) / 2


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
    ]
    done = subprocess.run(
        [*launcher, *address, *script], capture_output=True, text=True, timeout=300
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return torch.tensor(json.loads(done.stdout), dtype=torch.float64).permute(1, 2, 0)


def in_one_process(starts: torch.Tensor, steps: int) -> dict[str, torch.Tensor]:
    """For each kind of feedback, ``(steps + 1, seeds, users)`` probabilities."""
    game = MediumAccess(3)
    timing = Asynchronous([0.9, 0.5, 0.3], max_delay=5)
    modes = {
        "synchronous": {},
        "own timers, delays up to 5": {"timing": timing},
        "100% noise": {"noise": Noise(1)},
    }
    return {
        name: torch.stack(
            [
                game.probabilities(
                    play(
                        game, steps, start=list(start[:, None, None]), seed=seed, **options
                    ).actions
                )
                for seed, start in enumerate(starts)
            ],
            1,
        )
        for name, options in modes.items()
    }


def run(lab: Lab) -> dict[str, Any]:
    steps = 10 if lab.quick else 400
    generator = torch.Generator().manual_seed(0)
    starts = 0.02 + 0.96 * torch.rand(len(lab.seeds), 3, generator=generator, dtype=torch.float64)
    paths = in_one_process(starts, steps)
    paths["a process each"] = _in_separate_processes(starts, steps)

    figure, (left, right) = panels(1, 2)
    left.plot(paths["a process each"][:21, 0], ".-", label=[f"user {user}" for user in range(3)])
    left.axhline(EQUILIBRIUM, ls="--", lw=1, color="black", label="equilibrium")
    left.set(
        title="A process for each user",
        xlabel="Step",
        ylabel="Access probability",
        xticks=range(0, 21, 5),
    )
    left.legend(frameon=False)
    numbers: dict[str, Any] = {}
    for name, path in paths.items():
        errors = (path - EQUILIBRIUM).abs().amax(2)
        numbers[f"{name}: distance at the end"] = spread(errors[-1])
        band(
            right,
            range(steps + 1),
            errors.clamp_min(1e-16),
            name,
            ls=":" if "process" in name else "-",
        )
    right.set(title="Largest distance from equilibrium", xlabel="Step", yscale="log")
    figure.legend(
        *right.get_legend_handles_labels(),
        loc="outside right center",
        frameon=False,
        fontsize="small",
    )
    lab.save(figure, "medium_access")
    difference = (paths["a process each"] - paths["synchronous"]).abs().max().item()
    return numbers | {"largest difference between one process and three": difference}
