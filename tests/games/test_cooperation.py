import pytest
import torch
from references import random_matrices
from torch.testing import assert_close

from mxl_torch.games import MIMOGame, best_response_equilibrium, wmmse
from mxl_torch.psd import optimality_gap


def links(users, **options):
    channels = random_matrices((3, users, users, 2, 3, 3), torch.complex128)[..., :2]
    return MIMOGame(channels, **{"noise_power": 0.5, "objective": "throughput"} | options)


def test_one_user_fills_the_water():
    game = links(1)
    assert_close(wmmse(game)[0], best_response_equilibrium(game)[0], atol=1e-4, rtol=0)


def test_each_round_raises_the_sum_until_no_direction_can():
    game = links(3)
    totals = torch.stack([game.payoffs(wmmse(game, rounds=n)).sum(-1) for n in range(6)])
    assert (totals.diff(dim=0) > 0).all()
    actions = [action.requires_grad_() for action in wmmse(game, rounds=500)]
    total = game.payoffs(actions).sum(-1)
    assert (total > game.payoffs(best_response_equilibrium(game)).sum(-1)).all()
    for action, gradient in zip(actions, torch.autograd.grad(total.sum(), actions), strict=True):
        assert (action.diagonal(0, -2, -1).sum((1, 2)).real < 1 + 1e-9).all()
        assert (optimality_gap(action.detach(), -gradient, 1.0, 1) < 0.01 * total).all()


def test_it_is_only_for_throughput():
    with pytest.raises(ValueError, match='objective="throughput"'):
        wmmse(links(2, objective="energy_efficiency"))
