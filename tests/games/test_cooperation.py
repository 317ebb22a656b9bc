import numpy as np
import pytest
import scipy.optimize
import torch
from references import random_matrices
from torch.testing import assert_close

from mxl_torch.games import MIMOGame, best_response_equilibrium, cooperation, wmmse
from mxl_torch.psd import optimality_gap


def links(users, **options):
    channels = random_matrices((3, users, users, 2, 3, 3), torch.complex128)[..., :2]
    return MIMOGame(channels, **{"noise_power": 0.5, "objective": "throughput"} | options)


@pytest.mark.parametrize("shape", [(1, 2, 16), (3, 4, 4), (2, 8, 3)])
def test_one_user_fills_the_water_from_0_to_60_decibels(shape):
    """The carriers are up to 40 dB apart, so some are left dry."""
    fading = random_matrices((shape[0], 16, 16), torch.complex128)[:, : shape[1], : shape[2]]
    scales = torch.logspace(0, 3, 7)[:, None] * torch.logspace(0, -2, shape[0])
    channels = fading * scales[..., None, None]
    game = MIMOGame(channels[:, None, None], noise_power=1, max_power=1, objective="throughput")
    for channel, rate in zip(channels, game.payoffs(wmmse(game)), strict=True):
        floors = torch.linalg.svdvals(channel).flatten().numpy() ** -2
        level = scipy.optimize.brentq(lambda w, f: (w - f).clip(0).sum() - 1, 0, 9, (floors,))
        assert rate.item() == pytest.approx(np.log2(level / floors).clip(0).sum(), rel=1e-3)


def test_the_first_round_is_the_textbooks():
    """With one antenna at each end and one carrier, each step is a formula in scalars."""
    gains = np.array([[1.0, 0.9, 0.7], [0.8, 0.4, 0.9], [0.6, 0.7, 1.1]])
    game = MIMOGame(gains[..., None, None, None], noise_power=0.1, objective="throughput")
    sent = np.full(3, (game.max_power / 2) ** 0.5)
    receivers = gains.diagonal() * sent / (gains**2 @ sent**2 + 0.1)
    weights = 1 / (1 - receivers * gains.diagonal() * sent)
    sent = weights * receivers * gains.diagonal() / ((weights * receivers**2) @ gains**2)
    found = game.to_covariances(wmmse(game, rounds=1)).flatten().real
    assert_close(found, torch.tensor(sent**2).clamp_max(game.max_power))


@pytest.mark.parametrize("options", [{}, {"noise_power": 1e-3, "max_power": [1, 0.1, 3]}])
def test_the_sum_rises_until_no_direction_can_raise_it(options):
    game = links(3, **options)
    totals = torch.stack([game.payoffs(wmmse(game, rounds=n)).sum(-1) for n in range(6)])
    assert (totals.diff(dim=0) >= 0).all()
    actions = [action.requires_grad_() for action in wmmse(game)]
    total = game.payoffs(actions).sum(-1)
    assert (total > game.payoffs(best_response_equilibrium(game)).sum(-1)).all()
    for action, gradient in zip(actions, torch.autograd.grad(total.sum(), actions), strict=True):
        assert (action.diagonal(0, -2, -1).sum((1, 2)).real < 1 + 1e-9).all()
        assert (optimality_gap(action.detach(), -gradient, 1.0, 1) < 1e-3 * total).all()


def test_a_start_may_leave_directions_without_power():
    game = links(1)
    silent = [0 * action for action in game.initial_actions()]
    best = game.payoffs(best_response_equilibrium(game))
    assert_close(game.payoffs(wmmse(game, silent)), best, rtol=1e-3, atol=0)


def test_it_does_not_stop_short_unasked(monkeypatch):
    monkeypatch.setattr(cooperation, "_MOST_ROUNDS", 2)
    with pytest.raises(RuntimeError, match="not settled in 2 rounds; give rounds"):
        wmmse(links(2))


def test_it_is_only_for_throughput():
    with pytest.raises(ValueError, match='objective="throughput"'):
        wmmse(links(2, objective="energy_efficiency"))
