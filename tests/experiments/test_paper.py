import json

import pytest
import torch
from references import mirror_by_expm, random_matrices

from experiments.paper import rates
from experiments.paper.__main__ import EXPERIMENTS, main
from experiments.paper.lab import settling_step


@pytest.mark.slow
def test_the_quick_run_writes_every_plot_and_its_numbers(tmp_path):
    main(["--quick", "--output", str(tmp_path)])
    for name in EXPERIMENTS:
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
        assert "NaN" not in (tmp_path / f"{name}.json").read_text()
    numbers = json.loads((tmp_path / "medium_access.json").read_text())
    assert numbers["largest difference between one process and three"] < 1e-9


@pytest.mark.parametrize("name", ["interior", "a simplex's vertex"])
def test_the_rate_games_are_strongly_stable(name):
    game = rates.Observed(*rates.GAMES[name][:2])
    x = mirror_by_expm(2 * random_matrices((50, *game.target.shape)), 1.0, game.target.ndim - 2)
    drift = ((x - game.target) * game.field(x, game.target)).flatten(1).sum(1)
    assert (drift <= game.payoffs([x])[:, 0]).all()


def test_a_run_has_settled_only_once_it_stays():
    errors = torch.tensor([[5, 0.5, 5], [0.5, 2, 0.5], [0.5, 0.5, 2]])
    assert settling_step(torch.tensor([0, 10, 20]), errors).tolist() == [10, 20, -1]
