import csv
import json
import math
import re

import pytest
import torch
from references import mirror_by_expm, random_matrices

from experiments.paper import flags, medium_access, rates
from experiments.paper.__main__ import EXPERIMENTS, main
from experiments.paper.lab import settling_step, spread
from experiments.paper.plots import Plot
from mxl_torch.games import CellularNetwork, MediumAccess, nash_gap, play


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.slow
def test_the_quick_run_writes_every_plot_with_its_curves_and_numbers(tmp_path):
    main(["--quick", "--seeds", "1", "--output", str(tmp_path)])
    for name in [*EXPERIMENTS, "step_rules"]:
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
        assert all(math.isfinite(float(row["y"])) for row in rows_of(tmp_path / f"{name}.csv"))
    assert not any("NaN" in (tmp_path / f"{name}.json").read_text() for name in EXPERIMENTS)
    numbers = json.loads((tmp_path / "medium_access.json").read_text())
    assert numbers["largest difference between one process and several"] < 1e-9


def test_the_flags_give_the_curve_of_that_network(tmp_path):
    given = "--users 3 --antennas 2x3 --carriers 2 --noise 0.5 static --steps 6 --seeds 1"
    main([*given.split(), "--output", str(tmp_path)])
    network = CellularNetwork([0], users=3, transmit_antennas=2, receive_antennas=3, carriers=2)
    expected = play(network.game(), 6, noise=0.5, lr=2.0).payoffs[:, 0, 1] / 1e6
    found = [
        float(row["y"]) for row in rows_of(tmp_path / "static.csv") if row["curve"] == "user 1"
    ]
    assert found == pytest.approx(expected.tolist())


@pytest.mark.parametrize("name", ["mobility", "rates", "asynchrony", "feedback", "cooperation"])
def test_every_flag_that_is_taken_changes_the_results(name):
    small = {"users": 2, "antennas": (1, 2), "carriers": 1, "steps": 10, "seeds": 1}
    other = {"users": 3, "antennas": (2, 2), "carriers": 2, "steps": 11, "seeds": 2}
    small, other = small | {"noise": [0.1], "speed": [3]}, other | {"noise": [0.2], "speed": [9]}
    run = EXPERIMENTS[name]
    small = {flag: small[flag] for flag in flags.defaults(run)}

    def results(given):
        numbers, plots = run(**flags.settings(name, run, given, quick=False))
        return [*numbers.values()], plots[name].rows

    first = results(small)
    assert [flag for flag in small if results(small | {flag: other[flag]}) == first] == []


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("static --speed 3", "static cannot use --speed; it takes --users"),
        ("static metric --users 3", "metric cannot use --users"),
        ("--users 3", "rates cannot use --users.* Name the experiments"),
        ("rates --noise 0.1,0.2", "rates takes one value of --noise"),
        ("rates --noise 0", "needs --noise above 0"),
        ("mobility --users 2", "4 speeds need as many users"),
        ("static --carriers 2000", "carriers must be at most 1024"),
        ("static --users 3 --users 4", "--users is given twice"),
        ("static --users 0", "--users: must be a whole number"),
        ("static --antennas 2x2x2", "--antennas: must be like 4x8"),
        ("static --noise nan", "--noise: must be different numbers"),
    ],
)
def test_a_flag_that_cannot_be_used_is_refused(given, message, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main([*given.split(), "--output", str(tmp_path)])
    assert re.search(message, capsys.readouterr().err)
    assert not [*tmp_path.iterdir()]


def test_a_curve_over_seeds_is_saved_as_its_median_and_range(tmp_path):
    plot = Plot(1, 1)
    plot.panel("title", "step", "error").curve("name", [5], [[1, 9, 2]], floor=3)
    plot.save(tmp_path / "plot")
    assert (tmp_path / "plot.csv").read_text().splitlines() == [
        "panel,curve,x_axis,y_axis,x,y,min,max",
        "title,name,step,error,5,2.0,1.0,9.0",
    ]


@pytest.mark.parametrize("users", [1, 2, 3, 10])
def test_no_user_of_the_medium_gains_by_leaving_its_equilibrium(users):
    action = torch.tensor([[medium_access.equilibrium(users)]], dtype=torch.float64)
    assert nash_gap(MediumAccess(users), [action] * users).max() < 1e-12


@pytest.mark.parametrize("name", ["interior", "a simplex's vertex"])
def test_the_rate_games_are_strongly_stable(name):
    game = rates.Observed(*rates.GAMES[name][:2], noise=0)
    x = mirror_by_expm(2 * random_matrices((50, *game.target.shape)), 1.0, game.target.ndim - 2)
    drift = ((x - game.target) * game.field(x, game.target)).flatten(1).sum(1)
    assert (drift <= game.payoffs([x])[:, 0]).all()


def test_a_run_has_settled_only_once_it_stays():
    errors = torch.tensor([[5, 0.5, 5], [0.5, 2, 0.5], [0.5, 0.5, 2]])
    assert settling_step(torch.tensor([0, 10, 20]), errors).tolist() == [10, 20, math.inf]
    assert spread([10, 20, math.inf]) == {"median": 20, "min": 10, "max": None}
