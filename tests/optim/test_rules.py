"""The rules that size their own steps, an exact trace, and zero-sum games."""

import copy
import math
import pickle
from collections import defaultdict
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from references import assert_feasible, mirror_by_expm, random_matrices, widen
from scipy.optimize import linprog
from torch.testing import assert_close

from mxl_torch import MXL, psd
from mxl_torch.games import Game, Player, nash_gap, play

SAVED = Path(__file__).parents[1] / "saved"
REAL, COMPLEX = torch.float64, torch.complex128


def of_spectrum(values, seed=0, dtype=REAL):
    basis = torch.linalg.qr(random_matrices((len(values),) * 2, dtype, seed)).Q
    return basis * torch.as_tensor(values, dtype=REAL).to(dtype) @ basis.mH


def path(gradient, start, steps, **options):
    """The parameter after each step, given its gradient at each."""
    matrix = start.clone().requires_grad_()
    optimizer, seen = MXL([matrix], **options), []
    for step in range(steps):
        matrix.grad = gradient(matrix.detach(), step).to(matrix.dtype)
        optimizer.step()
        seen.append(matrix.detach().clone())
    return torch.stack(seen)


def middle(size, dtype=REAL):
    return torch.eye(size, dtype=dtype) / (size + 1)


def test_the_unwhitened_rule_follows_its_formulas():
    """On a few steps of noise, in which no guard comes into play but that on growth."""
    score = before = lead = torch.zeros(4, 4, dtype=COMPLEX)
    average, age, spectral, local, gain, swing, size = mirror_by_expm(score), 1, 0, 0, 0, 1e-300, 0
    gradients = random_matrices((6, 4, 4), COMPLEX, seed=0)
    found = path(lambda _, step: gradients[step], average, 6, precondition=False)
    for step, gradient in enumerate(gradients):
        ascent = -(gradient + gradient.mH) / 2
        change, kept = ascent - before, (1 - 1 / age) ** 4
        square = change @ change
        spectral = kept * spectral + ((square @ square).trace() / square.trace()).real
        local = kept * local + (average @ square).trace().real
        most = min(2, 1.01 + 2 / age) * size if step else 0.1 / spectral**0.5
        size = min(1 / (3 * local**0.5), 4 / spectral**0.5, most)
        ahead = (ascent @ lead).trace().real
        gain, swing = 0.9 * gain + ahead, 0.9 * swing + abs(ahead)
        age = max(2, (age * bool(step) + 1) * (1 - 0.15 * max(0, gain / swing - 0.7)))
        score, before = score + size * ascent, ascent
        lead = mirror_by_expm(score + size * ascent) - average
        average = average + 7 / (age + 6) * lead
        assert_close(found[step], average, atol=1e-9, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, COMPLEX])
def test_a_gradient_that_blows_up_at_the_boundary_leads_to_the_sample_covariance(dtype):
    sample = of_spectrum(0.2 * np.geomspace(1, 0.01, 8), dtype=widen(middle(1, dtype)).dtype)

    def gradient(matrix, _):
        inverse = widen(matrix).inverse()
        return inverse - inverse @ sample @ inverse

    found = widen(path(gradient, middle(8, dtype), 400)[-1])
    assert (found.inverse() @ sample - torch.eye(8)).abs().max() < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_once_at_the_optimum_it_stays_near(seed):
    wanted = of_spectrum([0.9, 0.5, -0.3, -0.1, 0, -1], seed)
    found = path(lambda matrix, _: matrix - wanted, middle(6), 600)
    assert (found[200:] - of_spectrum([0.7, 0.3, 0, 0, 0, 0], seed)).abs().max() < 2e-3


def test_a_trained_start_is_disturbed_less_than_by_the_schedule():
    wanted = of_spectrum([0.4, 0.2, 0.1, 0.01])
    start = wanted + 1e-4 * middle(4)
    ours, scheduled = (
        (path(lambda matrix, _: matrix - wanted, start, 100, lr=lr) - wanted).abs().max()
        for lr in (None, 2.0)
    )
    assert ours < scheduled / 2


def test_a_direction_that_was_shut_off_for_long_comes_back():
    ends = of_spectrum([2, -1, -1]), of_spectrum([-1, -1, 2])
    found = path(lambda matrix, step: matrix - ends[step >= 1000], middle(3), 1300)
    assert_close(found[-1], of_spectrum([0, 0, 1]), atol=0.01, rtol=0)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_moving_target_is_followed(noise):
    ends = [of_spectrum([0.4, 0.2, 0.1, 0.05, 0.05], seed) for seed in (0, 1)]
    targets = torch.stack([ends[0].lerp(ends[1], 0.5 + math.sin(n / 60) / 2) for n in range(700)])
    noises = noise * random_matrices((700, 5, 5))
    ours, scheduled = (
        (path(lambda x, n: x - targets[n] + noises[n], middle(5), 700, lr=lr) - targets)[200:]
        for lr in (None, 2.0)
    )
    assert ours.square().mean() < 2 * scheduled.square().mean()


@pytest.mark.slow
@pytest.mark.parametrize("interval", [10, 100])
def test_rare_large_gradients_do_not_stall_it(interval):
    ends, noises = (
        [of_spectrum([0.5, 0.2, 0.1], seed) for seed in (0, 1)],
        random_matrices((3000, 3, 3)),
    )
    noises = noises * torch.where(torch.arange(3000) % interval == 0, 0.3, 0.003)[:, None, None]
    found = path(lambda x, n: x - ends[0].lerp(ends[1], n / 3000) + noises[n], middle(3), 3000)
    assert (found[-300:].mean(0) - ends[0].lerp(ends[1], 0.95)).abs().max() < 0.03


@pytest.mark.slow
def test_single_precision_follows_double_under_noise():
    wanted, noises = of_spectrum([0.9, 0.5, -0.3]), 0.3 * random_matrices((1500, 3, 3))
    single, double = (
        path(lambda x, n: x - wanted + noises[n], middle(3, dtype), 1500)[-1]
        for dtype in (torch.float32, REAL)
    )
    assert_feasible(single, 1.0, 0)
    assert_close(widen(single), double, atol=1e-3, rtol=0)
    assert_close(double, of_spectrum([0.7, 0.3, 0]), atol=0.05, rtol=0)


@pytest.mark.parametrize("choice", [{"lr": 2.0}, {"adaptive": True}, {"decay_power": 0.5}])
def test_naming_any_part_of_the_schedule_chooses_it(choice):
    gradients = random_matrices((5, 3, 3))
    expected = path(lambda _, n: gradients[n], middle(3), 5, lr=2, adaptive=True, decay_power=0.5)
    assert torch.equal(path(lambda _, n: gradients[n], middle(3), 5, **choice), expected)
    matrices = [middle(3).requires_grad_() for _ in range(2)]
    optimizer = MXL([{"params": matrices[:1], **choice}, {"params": matrices[1:]}])
    for gradient in gradients:
        matrices[0].grad = matrices[1].grad = gradient
        optimizer.step()
    assert [torch.equal(matrix, expected[-1]) for matrix in matrices] == [True, False]


def test_a_first_version_pickle_keeps_its_schedule():
    matrix, optimizer, expected = pickle.loads((SAVED / "pickles-1/optimizer.pickle").read_bytes())
    matrix.grad = torch.ones_like(matrix)
    copy.deepcopy(optimizer).add_param_group({"params": [middle(2)]})
    optimizer.step()
    assert_close(matrix.detach(), expected, atol=1e-12, rtol=0)


def test_a_second_version_state_resumes():
    saved = torch.load(SAVED / "2/optimizer.pt", weights_only=True)
    optimizer = MXL([{"params": [matrix]} for matrix in saved["parameters"]], lr=0.1)
    optimizer.load_state_dict(saved["optimizer"])
    for matrix in saved["parameters"]:
        matrix.grad = torch.arange(9.0, dtype=REAL).view(3, 3)
    optimizer.step()
    assert_close(saved["parameters"], saved["after a step"], atol=1e-10, rtol=0)


def test_a_second_version_state_in_a_pickle_is_upgraded():
    saved = torch.load(SAVED / "2/optimizer.pt", weights_only=True)
    matrix, old = saved["parameters"][0], saved["optimizer"]
    group, optimizer = old["param_groups"][0] | {"params": [matrix]}, MXL.__new__(MXL)
    state = defaultdict(dict, {matrix: old["state"][0]})
    optimizer.__setstate__({"defaults": {}, "state": state, "param_groups": [group]})
    matrix.grad = torch.arange(9.0, dtype=REAL).view(3, 3)
    optimizer.step()
    assert_close(matrix, saved["after a step"][0], atol=1e-10, rtol=0)


def test_a_fourth_version_state_resumes():
    """It has a group for each rule, and its last gradient was skipped."""
    saved = torch.load(SAVED / "optimizer-4/optimizer.pt", weights_only=True)
    optimizer = MXL([{"params": [matrix]} for matrix in saved["parameters"]], lr=0.1)
    optimizer.load_state_dict(saved["optimizer"])
    for matrix in saved["parameters"]:
        matrix.grad = torch.arange(9.0, dtype=REAL).view(3, 3).cos()
    optimizer.step()
    assert_close(saved["parameters"], saved["after a step"], atol=1e-9, rtol=0)


def test_a_group_may_change_its_rule_as_it_goes():
    wanted, optimizer = of_spectrum([0.5, 0.2, 0.1]), MXL([matrix := middle(3)])
    for precondition in (False, None, True, None, False, None):
        optimizer.param_groups[0]["precondition"] = precondition
        for _ in range(15):
            matrix.grad = matrix - wanted
            optimizer.step()
    assert_close(matrix, wanted, atol=0.01, rtol=0)


@pytest.mark.parametrize("options", [{}, {"lr": 1.0}, {"optimistic": True}])
@pytest.mark.parametrize(
    ("shape", "dtype"), [((5, 5), COMPLEX), ((2, 6, 1, 1), REAL), ((200, 200), torch.float32)]
)
def test_an_exact_trace_holds_and_ignores_the_identity(options, shape, dtype):
    block_dims, identity = max(0, len(shape) - 3), torch.eye(shape[-1], dtype=dtype).expand(shape)
    start, noises = (
        3 * identity / math.prod(shape[-2 - block_dims : -1]),
        random_matrices((8, *shape), dtype),
    )
    options = options | {"max_trace": 3, "exact_trace": True, "block_dims": block_dims}
    plain, shifted = (
        path(lambda _, n, own=own: noises[n] + own * identity, start, 8, **options)
        for own in (0, 7)
    )
    traces = plain.diagonal(0, -2, -1).real.flatten(-1 - block_dims).sum(-1)
    assert_close(traces, torch.full_like(traces, 3), atol=0, rtol=20 * torch.finfo(dtype).eps)
    assert_close(plain, shifted, atol=1e-4, rtol=0)
    assert torch.linalg.eigvalsh(widen(plain)).min() > 0


def test_a_start_of_another_trace_is_scaled_with_a_warning():
    with pytest.warns(UserWarning, match=r"below the trace 1.* eye\(n\) / n\."):
        found = path(lambda x, _: x, of_spectrum([0.3, 0.1]), 1, exact_trace=True, lr=1e-9)
    assert_close(found[0], of_spectrum([0.75, 0.25]))


def test_the_geometry_of_an_exact_trace():
    exact, score = {"exact_trace": True}, of_spectrum([1.0, 0, -2], dtype=COMPLEX)
    weights = torch.tensor([1.0, 0, -2], dtype=REAL).softmax(0)
    matrix, target = psd.mirror_map(score, 2.0, **exact), of_spectrum([1, 0.6, 0.4], 0, COMPLEX)
    assert_close(matrix, 2 * (power := torch.matrix_exp(score)) / power.trace())
    assert_close(psd.mirror_map(psd.inverse_mirror_map(matrix, 2.0, **exact), 2.0, **exact), matrix)
    assert_close(psd.entropy(matrix, 2.0, **exact), weights @ weights.log())
    assert_close(psd.entropy_conjugate(score, **exact), power.trace().real.log())
    shares = torch.tensor([0.5, 0.3, 0.2], dtype=REAL)
    divergence = shares @ (shares / weights).log()
    assert_close(psd.quantum_kl(target, matrix, 2.0, **exact), divergence)
    assert_close(psd.fenchel_coupling(target, score, 2.0, **exact), divergence)
    gap = psd.optimality_gap(matrix, score + 9 * torch.eye(3), 2.0, **exact)
    assert_close(gap, 2 * (3 * weights[0] + 2 * weights[1]))
    for function in (psd.entropy, psd.inverse_mirror_map):
        with pytest.raises(ValueError, match="trace of"):
            function(matrix / 2, 2.0, **exact)


def matrix_game(size, seed):
    """Payoffs that are made to have a known interior equilibrium, which a solver confirms."""
    rng = np.random.default_rng(seed)
    first, second = rng.dirichlet(np.full(size, 5), 2)
    payoffs = rng.normal(size=(size, size))
    payoffs = (np.eye(size) - first) @ payoffs @ (np.eye(size) - second).T
    payoffs += 2 * (np.eye(size) - first) @ (np.eye(size) - second).T
    solved = linprog(
        [0] * size + [-1],
        np.c_[-payoffs.T, np.ones(size)],
        np.zeros(size),
        [[1] * size + [0]],
        [1],
        [(0, 1)] * size + [(None, None)],
    )
    return torch.tensor(payoffs), solved.x[:-1], second


@pytest.mark.slow
@pytest.mark.parametrize(("size", "stable"), [(2, 0.3), (3, 0.45), (6, 0.6)])
def test_optimism_finds_a_matrix_games_equilibrium_where_plain_steps_cycle(size, stable):
    payoffs, *expected = matrix_game(size, 0)

    def distance(steps=800, **options):
        one, two = (
            torch.full((size, 1, 1), 1 / size, dtype=REAL, requires_grad=True) for _ in "ab"
        )
        groups = [{"params": [one], "maximize": True}, {"params": [two]}]
        optimizer = MXL(groups, block_dims=1, exact_trace=True, **options)
        for _ in range(steps):
            optimizer.zero_grad()
            (one.flatten() @ payoffs @ two.flatten()).backward()
            optimizer.step()
        return np.abs(torch.stack([one, two]).detach().flatten(1).numpy() - expected).max()

    assert distance(optimistic=True) < 1e-2
    assert distance(1500, optimistic=True, lr=stable, adaptive=False, decay_power=0) < 1e-2
    assert distance(lr=2.0) > 0.03


@pytest.mark.slow
@pytest.mark.parametrize("through", ["players", "play"])
def test_optimistic_play_reaches_a_quantum_games_value(through):
    observable = psd.spectral.hermitian_part(random_matrices((4, 4), COMPLEX, seed=3))

    def payoff(actions):
        return (observable @ torch.kron(*actions)).trace().real

    own = {"dtype": COMPLEX, "exact_trace": through == "players"}
    game = Game([Player((2, 2), payoff, **own), Player((2, 2), lambda a: -payoff(a), **own)])
    history = play(game, 500, optimistic=True, exact_trace=through == "play", record_every=500)
    state = cp.Variable((2, 2), hermitian=True)
    reply = cp.partial_trace(observable.numpy() @ cp.kron(state, np.eye(2)), (2, 2), 0)
    value = cp.Variable()
    constraints = [
        state >> 0,
        cp.real(cp.trace(state)) == 1,
        (reply + reply.H) / 2 >> value * np.eye(2),
    ]
    cp.Problem(cp.Maximize(value), constraints).solve()
    assert history.payoffs[-1, 0] == pytest.approx(value.value, abs=1e-3)
    assert np.abs(history.final[0].numpy() - state.value).max() < 1e-2
    assert through == "play" or nash_gap(game, history.final).max() < 1e-2
