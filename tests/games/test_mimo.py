import math
from functools import partial

import numpy as np
import pytest
import scipy.optimize
import torch
from references import mirror_by_expm, random_matrices
from torch.testing import assert_close

from mxl_torch import games
from mxl_torch.games import (
    CellularNetwork,
    Game,
    Noise,
    best_response_equilibrium,
    nash_gap,
    play,
    play_best_response,
)

MIMOGame = partial(games.MIMOGame, noise_power=1)
CHANNELS = random_matrices((2, 3, 3, 2, 4, 3), torch.complex128)
ACTIONS = list(mirror_by_expm(random_matrices((3, 2, 2, 3, 3), torch.complex128, 1), 1.0, 1))
objectives = pytest.mark.parametrize("objective", ["energy_efficiency", "throughput"])


def test_rates_and_bits_per_joule_equal_a_loop():
    game = MIMOGame(CHANNELS.numpy(), noise_power=0.3, bandwidth=50, max_power=3, circuit_power=0.4)
    covariances = game.to_covariances(ACTIONS)
    rates = torch.zeros(2, 3, dtype=torch.float64)
    for run, i, k in np.ndindex(2, 3, 2):
        heard = [
            h[k] @ q[k] @ h[k].mH for h, q in zip(CHANNELS[run, i], covariances[run], strict=True)
        ]
        total = sum(heard) + 0.3 * torch.eye(4, dtype=torch.float64)
        rates[run, i] += 50 * (total.det() / (total - heard[i]).det()).real.log2()
    assert_close(game.rates(covariances), rates)
    assert_close(game.payoffs(ACTIONS), rates / (0.4 + torch.einsum("rukii->ru", covariances).real))


@objectives
def test_the_change_of_variables_inverts_and_maps_bound_to_bound(objective):
    game = MIMOGame(CHANNELS, max_power=3, objective=objective)
    assert_close(game.to_actions(game.to_covariances(ACTIONS)), ACTIONS)
    assert torch.einsum("kii->", game.to_actions(game.uniform_power(3))[0]).real == pytest.approx(1)


@objectives
def test_the_closed_form_gradient_equals_autograds(objective):
    game = MIMOGame(CHANNELS, noise_power=0.3, bandwidth=50, objective=objective)
    assert_close(game.gradients(ACTIONS), Game.gradients(game, ACTIONS))


@objectives
def test_one_user_matches_scalar_water_filling(objective):
    channels = CHANNELS[0, :1, :1]
    gains = torch.linalg.svdvals(channels).flatten().numpy() ** 2

    def rate(power):
        level = scipy.optimize.brentq(
            lambda w: (w - 1 / gains).clip(0).sum() - power, 0, 99, xtol=1e-14
        )
        return np.log2(level * gains).clip(0).sum()

    best = rate(2)
    if objective == "energy_efficiency":
        best = -scipy.optimize.minimize_scalar(lambda p: -rate(p) / (0.1 + p), bounds=(1e-6, 2)).fun
    game = MIMOGame(channels, max_power=2, objective=objective)
    assert game.payoffs(best_response_equilibrium(game)).item() == pytest.approx(best, rel=1e-6)
    assert play(game, 300).payoffs[-1].item() == pytest.approx(best, rel=1e-3)


@objectives
def test_users_who_do_not_interfere_each_have_the_game_of_their_own_powers(objective):
    powers = {"max_power": [3, 0.05, 1], "circuit_power": [0.1, 0.4, 2], "noise_power": [1, 2, 0.3]}
    channels = CHANNELS * torch.eye(3)[..., None, None, None]
    kinds = zip(powers.items(), (list, np.array, torch.DoubleTensor), strict=True)
    given = {name: kind(values) for (name, values), kind in kinds}

    def results(game, actions):
        return [
            game.payoffs(actions).movedim(-1, 0),
            game.to_covariances(actions).movedim(1, 0),
            game.gradients(actions),
            game.initial_actions(),
            best_response_equilibrium(game),
            play(game, 3).final,
        ]

    together = results(MIMOGame(channels, objective=objective, **given), ACTIONS)
    for user in range(3):
        own = {name: values[user] for name, values in powers.items()}
        alone = MIMOGame(channels[:, user, user, None, None], objective=objective, **own)
        expected = [result[0] for result in results(alone, [ACTIONS[user]])]
        assert_close([result[user] for result in together], expected)


def test_ten_users_each_spend_their_own_limit_on_throughput():
    limits = [0.1 * (user + 1) for user in range(10)]
    network = CellularNetwork(users=10, carriers=2)
    game = network.game(max_power=limits, objective="throughput")
    spent = torch.einsum(
        "ukii->u", game.to_covariances(play_best_response(game, 1, noise=0.1).final)
    )
    assert spent.real.tolist() == pytest.approx(limits)
    assert (network.users, network.side) == (10, 4)
    assert (network.distances().diagonal() <= 1000 / 2**0.5).all()
    assert torch.equal(CellularNetwork(users=4).channels(), CellularNetwork(side=2).channels())


def test_a_user_without_a_channel_stays_silent():
    channels = CHANNELS[0].clone()
    channels[1, 1] = 0
    game = MIMOGame(channels / 3)
    assert (best_response_equilibrium(game)[1] == 0).all()
    assert play(game, 5).payoffs[-1, 1] == 0


def test_the_papers_network_converges_with_default_settings():
    game = CellularNetwork().game()
    equilibrium = best_response_equilibrium(game)
    best = game.payoffs(equilibrium)
    assert (nash_gap(game, equilibrium) < 1e-5 * best).all()
    assert_close(play(game, 30, record_every=30).payoffs[-1], best, rtol=0.01, atol=0)
    noisy = play(game, 100, noise=Noise(1), record_every=100).payoffs[-1]
    assert_close(noisy, best, rtol=0.01, atol=0)
    assert_close(play_best_response(game, 10).payoffs[-1], best, rtol=1e-3, atol=0)
    assert (play_best_response(game, 10, noise=Noise(1)).payoffs[-1] / best).mean() < 0.95


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MIMOGame(CHANNELS[0, :2]), "channels must have shape"),
        (
            lambda: MIMOGame(CHANNELS.index_fill(2, torch.tensor(2), math.nan)),
            "from user 2 to receiver 0",
        ),
        (lambda: MIMOGame(CHANNELS, max_power=0), "max_power must be positive"),
        (lambda: MIMOGame(CHANNELS, circuit_power=-1), "circuit_power must be positive"),
        (lambda: MIMOGame(CHANNELS).rates(torch.eye(3)), "covariances must have shape"),
        (lambda: MIMOGame(CHANNELS, max_power=[1, 2]), "max_power .* each of 3 users, got 2"),
        (lambda: MIMOGame(CHANNELS, max_power=[1, 2, 0]), "max_power must be positive"),
        (lambda: CellularNetwork(users=2.5), "users must be an integer"),
        (lambda: CellularNetwork(users=10, side=3), "too few cells for 10 users"),
        (lambda: CellularNetwork(speed=[3, 5]), "speed must be one value or one for each of 25"),
    ],
)
def test_faults_name_the_argument(call, message):
    with pytest.raises(ValueError, match=message):
        call()
