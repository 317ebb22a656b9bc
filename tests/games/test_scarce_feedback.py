"""Payoffs alone, and a share of a gradient's entries."""

import numpy as np
import pytest
import torch
from references import mirror_by_expm, random_matrices
from torch.testing import assert_close

from mxl_torch.games import Asynchronous, Game, MediumAccess, Noise, Player, play
from mxl_torch.games.feedback import sampled_entries
from mxl_torch.games.probing import Probe

EQUILIBRIUM = (5 - 13**0.5) / 2


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_estimate_points_along_the_gradient_on_average(dtype, exact):
    player, count = Player((2, 2, 2), dtype=dtype, max_trace=3), 200_000
    slope = random_matrices((2, 2, 2), dtype)
    slope = slope + slope.mH + 2 * torch.eye(2)
    action = (torch.eye(2, dtype=dtype) * 3 / (5 - exact)).expand(count, 2, 2, 2)
    probe = Probe(player, exact, torch.Generator().manual_seed(0))
    for _ in range(2):
        estimate = probe.gradient((probe.beside(action).conj() * slope).real.sum((1, 2, 3))).mean(0)
    if exact:
        slope = slope - torch.eye(2) * slope.diagonal(0, 1, 2).mean()
    assert_close(estimate / estimate.norm(), slope / slope.norm(), atol=0.02, rtol=0)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("shape", [(1, 1), (3, 1, 1), (3, 3), (2, 2, 2)])
def test_a_simulator_is_given_only_feasible_actions(shape, exact):
    """Its optimum is a corner, where a trial has the least room."""
    seen, slope = [], np.linspace(1, 2, np.prod(shape)).reshape(shape)

    def simulator(actions):
        seen.append(actions[0].clone())
        return float((actions[0].numpy() * slope).sum())

    game = Game([Player(shape, simulator, max_trace=4, exact_trace=exact)])
    history = play(game, 150, feedback="payoff", runs=2, record_every=150)
    assert len(seen) == 2 * 152
    for action in seen:
        total = action.diagonal(0, -2, -1).sum()
        assert torch.linalg.eigvalsh(action).min() > -1e-12
        assert total == pytest.approx(4) if exact else total < 4 + 1e-12
    best = 4 * np.linalg.eigvalsh(slope + slope.swapaxes(-1, -2)).max() / 2
    assert (best - history.payoffs[-1] <= 0.6 * (best - history.payoffs[0]) + 1e-9).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "limit"),
    [({}, 0.02), ({"noise": Noise(0.05), "timing": Asynchronous(0.7, 2)}, 0.04)],
)
def test_medium_access_is_learned_from_payoffs(options, limit, monkeypatch):
    monkeypatch.delattr(MediumAccess, "gradients")
    monkeypatch.delattr(Game, "gradients")
    game = MediumAccess(3)
    history = play(game, 1500, feedback="payoff", runs=9, record_every=1500, **options)
    assert (game.probabilities(history.final) - EQUILIBRIUM).abs().amax(-1).median() < limit


def test_recording_changes_no_play():
    game = Game([Player((2, 2), lambda actions: actions[0][0, 1] + torch.randn(()))])
    assert_close(*(play(game, 12, feedback="payoff", record_every=n).final for n in (1, 5)))


def test_sampled_entries_are_hermitian_and_right_on_average():
    gradient = mirror_by_expm(random_matrices((3, 3), torch.complex128))
    sampled = sampled_entries(gradient.expand(50_000, 3, 3), 0.25, torch.Generator().manual_seed(0))
    assert_close(sampled, sampled.mH)
    assert (sampled != 0).double().mean() == pytest.approx(0.25, abs=0.01)
    assert_close(sampled.mean(0), gradient, atol=0.02, rtol=0)
    game = MediumAccess(3)
    assert (game.probabilities(play(game, 300, share=0.3).final) - EQUILIBRIUM).abs().max() < 1e-3


@pytest.mark.parametrize(
    ("payoff", "options", "message"),
    [
        (0, {"feedback": "bandit"}, "'gradient' or 'payoff'"),
        (0, {"share": 0}, "share must be"),
        (0, {"feedback": "payoff", "share": 0.5}, "needs feedback='gradient'"),
        ([1, 2], {"feedback": "payoff"}, "player 0 must be one real number"),
        (float("nan"), {"feedback": "payoff"}, "player 0 is NaN or infinite at step 0"),
    ],
)
def test_what_it_refuses(payoff, options, message):
    with pytest.raises(ValueError, match=message):
        play(Game([Player((2, 2), lambda _: payoff)]), 3, **options)


@pytest.mark.parametrize("timing", [None, Asynchronous(0.3), Asynchronous(0.9, max_delay=2)])
def test_a_simulator_is_called_once_for_each_trial_and_each_record(timing):
    calls = []
    game = Game([Player((1, 1), lambda _, me=me: calls.append(me) or 0.0) for me in range(12)])
    history = play(game, 10, feedback="payoff", timing=timing, record_every=10)
    assert [calls.count(me) for me in range(12)] == [trials + 2 for trials in history.updates]
