import csv
import math

import numpy as np
import pytest
import torch
from references import assert_feasible, mirror_by_expm, random_matrices
from torch.testing import assert_close

from mxl_torch import games
from mxl_torch.games import Asynchronous, Game, MediumAccess, Noise, Player, play

ROOT = (5 - math.sqrt(13)) / 2
TARGET = mirror_by_expm(random_matrices((2, 3, 3), torch.complex128) / 2, 2.0, 1)


def followers(jitter=0.0):
    """The first wants TARGET; the second, of another size, wants a quarter of the first's trace."""

    def leader(actions):
        wanted = TARGET + jitter * torch.randn(TARGET.shape)
        return -(actions[0] - wanted).abs().square().sum()

    def follower(actions):
        return -((actions[1] - torch.einsum("kii", actions[0]).real.sum() / 4) ** 2)

    return Game(
        [Player((2, 3, 3), leader, max_trace=2, dtype=torch.complex128), Player((1, 1), follower)]
    )


@pytest.mark.parametrize("timing", [None, Asynchronous([0.9, 0.5, 0.2], max_delay=5)])
def test_medium_access_reaches_its_closed_form_equilibrium(timing):
    game = MediumAccess(3)
    history = play(game, 400, timing=timing)
    assert game.probabilities(history.final).tolist() == pytest.approx([ROOT] * 3, abs=1e-3)
    rates = [updates / 400 for updates in history.updates]
    assert rates == pytest.approx(timing.rates if timing else [1] * 3, abs=0.07)


def test_medium_access_takes_any_utility_and_contention():
    # With U = w log x and q = the others' sum, x_i q_i = w: two users at 0.5 * 0.5 = 0.25.
    game = MediumAccess(2, games.log_utility(0.25), lambda x: x.sum(-1, keepdim=True) - x)
    start = [torch.tensor([[0.2]])] * 2
    assert game.probabilities(play(game, 100, start=start).final).tolist() == pytest.approx(
        [0.5] * 2, abs=1e-3
    )
    assert games.collision(torch.tensor([1.0, 0.5, 0.2])).tolist() == pytest.approx([0.6, 1, 1])


@pytest.mark.parametrize(
    ("jitter", "options", "tolerance"),
    [
        (0, {}, 1e-3),
        (0.1, {"noise": Noise(0.5, "lognormal", False), "timing": Asynchronous(0.7, 2)}, 0.08),
    ],
)
def test_players_of_different_sizes_reach_equilibrium(jitter, options, tolerance):
    first, second = play(followers(jitter), 300, runs=2, **options).final
    assert_feasible(first, 2, 1)
    assert_close(first, TARGET.expand_as(first), atol=tolerance, rtol=0)
    assert (second - torch.einsum("kii", TARGET).real.sum() / 4).abs().max() < tolerance
    assert torch.allclose(first[0], first[1], atol=1e-4) == (not jitter)


@pytest.mark.parametrize(
    ("table", "first", "second"),
    [
        # Each mix leaves the other player indifferent.
        ([[3, -1], [-2, 1]], [3 / 7, 4 / 7], [2 / 7, 5 / 7]),
        ([[0, -100, 200], [100, 0, -300], [-200, 300, 0]], *[[1 / 2, 1 / 3, 1 / 6]] * 2),
    ],
)
def test_a_zero_sum_game_needs_no_options(table, first, second):
    def winnings(actions):
        return actions[0].flatten() @ torch.tensor(table).double() @ actions[1].flatten()

    payoffs = winnings, lambda actions: -winnings(actions)
    game = Game([Player((len(table), 1, 1), payoff, exact_trace=True) for payoff in payoffs])
    found = torch.cat(play(game, 300, record_every=300).final).flatten().tolist()
    assert found == pytest.approx(first + second, abs=2e-3)


@pytest.mark.parametrize("options", [{"lr": 2.0}, {"optimistic": False}, {"may_cycle": False}])
def test_the_papers_schedule_can_be_named(options):
    """A constant gradient has the size 1 after scaling, so the steps are 2 / sqrt(n)."""
    game, options = Game([Player((1, 1), lambda actions: 7 * actions[0])]), dict(options)
    game.may_cycle = options.pop("may_cycle", True)
    score = play(game, 3, **options).final[0].logit().item()
    assert score == pytest.approx(2 + 2 / 2**0.5 + 2 / 3**0.5)


@pytest.mark.parametrize("feedback", ["gradient", "payoff"])
@pytest.mark.parametrize("level", [0.5, np.float32(0.5), torch.tensor(0.5)])
def test_a_number_is_the_level_of_gaussian_noise(level, feedback):
    found, expected, exact = (
        play(MediumAccess(2), 4, noise=noise, feedback=feedback).payoffs
        for noise in (level, Noise(0.5), 0)
    )
    assert torch.equal(found, expected)
    assert not torch.equal(found, exact)


@pytest.mark.parametrize("runs", [None, 3])
def test_a_history_saves_its_curves(runs, tmp_path):
    history = play(MediumAccess(2), 5, noise=0.5, runs=runs, record_every=2)
    history.save(tmp_path / "history.csv")
    header, *rows = csv.reader((tmp_path / "history.csv").read_text().splitlines())
    assert header == ["step", "run", "payoff_0", "payoff_1"]
    table = np.array(rows, float)
    assert table[:, :2].tolist() == [[s, run] for s in (0, 2, 4, 5) for run in range(runs or 1)]
    assert table[:, 2:].tolist() == history.payoffs.reshape(-1, 2).tolist()
    with pytest.raises(ValueError, match=r"end the name in \.csv"):
        history.save(tmp_path / "history.npz")


def test_a_history_prints_in_a_line():
    # At x = 0.75, each gets 3x - 1.5x^2 - x^2 = 0.84375.
    start = [torch.tensor([[0.75]])] * 2
    assert repr(play(MediumAccess(2), 9, runs=3, start=start)) == (
        "History(steps=9, players=2, runs=3, last payoffs from 0.8438 to 0.8438)"
    )


def test_the_seed_alone_fixes_the_play():
    state = torch.get_rng_state()
    runs = [
        play(followers(0.1), 5, noise=Noise(1), timing=Asynchronous(), seed=s).payoffs
        for s in (0, 0, 1)
    ]
    assert torch.equal(runs[0], runs[1])
    assert not torch.equal(runs[0], runs[2])
    assert torch.equal(*(play(followers(0.1), 5, record_every=n).final[0] for n in (1, 5)))
    assert torch.equal(state, torch.get_rng_state())


def test_each_player_steps_by_their_own_count_on_delayed_feedback():
    seen = []

    def gradient(actions):
        seen.append(actions[0].item())
        return torch.ones(1, 1)

    game = Game([Player((1, 1), lambda actions: actions[0], gradient=gradient)])
    history = play(game, 60, timing=Asynchronous(0.5, 3), lr=0.1, adaptive=False)
    score = sum(0.1 / math.sqrt(n) for n in range(1, history.updates[0] + 1))
    assert history.final[0].logit().item() == pytest.approx(score)
    path = history.actions[0].flatten().tolist()
    delays = [path[step::-1].index(value) for step, value in enumerate(seen)]
    assert set(delays) == {0, 1, 2, 3}


def test_a_changing_game_scores_each_action_where_it_is_played():
    history = play(lambda step: Game([Player((1, 1), lambda x: step * x[0])]), 5, record_every=2)
    assert history.steps.tolist() == [0, 2, 4, 5]
    assert_close(history.payoffs[:, 0], history.steps * history.actions[0].flatten())


@pytest.mark.parametrize("distribution", ["gaussian", "uniform", "lognormal"])
@pytest.mark.parametrize("hermitian", [True, False])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_noise_has_zero_mean_and_the_stated_level(distribution, hermitian, dtype):
    signal = random_matrices((2, 3, 3), dtype).expand(20_000, -1, -1, -1)
    noise = (
        Noise(0.5, distribution, hermitian).add_to(signal, 1, torch.Generator().manual_seed(0))
        - signal
    )
    assert noise.mean(0).abs().max() < 0.02
    assert (noise.norm() / signal.norm()).item() == pytest.approx(0.5, rel=0.03)
    assert torch.allclose(noise, noise.mH) == hermitian


def test_the_nash_gap_bounds_the_gain_from_deviating():
    game, half = MediumAccess(3), [torch.full((1, 1), 0.5, dtype=torch.float64)] * 3
    # The slope is 3 - 1.5 - 0.75, with 0.5 to go; the true gain is slope**2 / 6.
    assert games.nash_gap(game, half).tolist() == pytest.approx([0.375] * 3)
    assert games.nash_gap(game, [2 * ROOT * x for x in half]).abs().max() < 1e-12


def test_the_hessian_matches_closed_forms():
    profile = [torch.full((1, 1), ROOT, dtype=torch.float64)] * 3
    expected = torch.full((3, 3), ROOT - 1, dtype=torch.float64).fill_diagonal_(-3)
    assert_close(games.game_hessian(MediumAccess(3), profile), expected)
    assert games.hessian_is_negative_definite(MediumAccess(3), profile)
    assert not games.hessian_is_negative_definite(
        MediumAccess(3, games.quadratic_utility(1, 0.1)), profile
    )

    expected = -2 * torch.eye(19, dtype=torch.float64)
    expected[18, [0, 1, 2, 9, 10, 11]] = expected[[0, 1, 2, 9, 10, 11], 18] = 0.25
    assert_close(games.game_hessian(followers(), followers().initial_actions()), expected)


def test_sampled_checks_refute_but_do_not_prove():
    profile = [torch.full((1, 1), ROOT)] * 3
    for check in (
        games.check_variational_stability(MediumAccess(3), profile),
        games.check_diagonal_concavity(MediumAccess(3)),
    ):
        assert not check.refuted
        assert "not prove" in str(check)
    assert games.check_variational_stability(
        MediumAccess(3), [x / 2 for x in profile], radius=0.1
    ).refuted

    flat = MediumAccess(3, games.quadratic_utility(1, 0.1))
    first, second = games.check_diagonal_concavity(flat).counterexample
    terms = zip(first, second, flat.gradients(first), flat.gradients(second), strict=True)
    assert sum((x - y) * (v - w) for x, y, v, w in terms) > 0


def solo(payoff, **options):
    return Game([Player((2, 2), payoff, name="ada", **options)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Player((2, 3)), "shape must be"),
        (lambda: Player((2, 2), max_trace=0), "max_trace must be positive"),
        (
            lambda: play(solo(lambda x: x[0]), 1),
            r"payoff of player 'ada' must be a tensor of shape \(\)",
        ),
        (
            lambda: play(solo(lambda x: x[0].sum() / 0), 1),
            "payoff of player 'ada' is NaN or infinite at step 0",
        ),
        (lambda: play(solo(lambda x: x[0][0, 1].sqrt()), 1), "gradient of .*ada.* NaN or infinite"),
        (lambda: play(solo(lambda x: x[0].sum(), dtype=torch.complex64), 1), "'ada' is complex"),
        (lambda: play(solo(lambda x: x[0].sum().detach()), 1), "'ada' does not depend"),
        (
            lambda: play(solo(lambda x: x[0].sum(), gradient=lambda x: x[0][0]), 1),
            "gradient of player 'ada'",
        ),
        (
            lambda: play(MediumAccess(2), 1, start=[torch.eye(1), torch.eye(2)]),
            "action of player 1",
        ),
        (lambda: play(MediumAccess(2), 1, timing=Asynchronous([1, 1, 1])), "3 rates for 2 players"),
        (lambda: play(MediumAccess(2), 1, noise=-1), "noise's level"),
        (lambda: play(MediumAccess(2), 1.5), "steps must be an integer"),
    ],
)
def test_faults_name_the_argument_or_the_player(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda game: play(game, 1, noise=[0.1, 0.2]), "noise must be one number or a Noise"),
        (lambda game: play(game, 1, timing=0.5), "timing must be an Asynchronous"),
        (lambda game: play(game.players, 1), "game must be a Game.* found list"),
        (lambda game: play(lambda step: game if step < 1 else None, 1), "game must be a Game"),
        (lambda game: games.play_best_response(game, 1), "play_best_response .* MIMOGame.* play"),
        (games.best_response_equilibrium, "best_response_equilibrium .* MIMOGame"),
        (games.wmmse, "wmmse .* MIMOGame"),
    ],
)
def test_an_argument_of_another_kind_is_named(call, message):
    with pytest.raises(TypeError, match=message):
        call(followers())
