"""Outsized gradients, and lasting changes in the scale of the loss, under every rule."""

import pytest
import torch
from references import assert_feasible, mirror_by_expm, random_matrices
from torch.testing import assert_close

from mxl_torch import MXL

RULES = {
    "default": {},
    "unwhitened": {"precondition": False},
    "preconditioned": {"precondition": True},
    "optimistic": {"optimistic": True},
    "scheduled": {"lr": 2.0},
    "momentum": {"momentum": 0.5},
}
every_rule = pytest.mark.parametrize("options", RULES.values(), ids=RULES)
WANTED = mirror_by_expm(random_matrices((4, 4)) / 2).float()
NOISES = 0.01 * random_matrices((100, 4, 4), seed=1).float()


def path(scales, shape=(), **options):
    """The parameter after each step on a noisy quadratic, whose gradients are scaled like this."""
    matrix, seen = (torch.eye(4) / 5).repeat(*shape, 1, 1), []
    optimizer = MXL([matrix], **options)
    for scale, noise in zip(scales, NOISES, strict=False):
        matrix.grad = scale * (matrix - WANTED + noise)
        optimizer.step()
        seen.append(matrix.clone())
    return torch.stack(seen)


def error(scales, **options):
    return (path(scales, **options)[-15:] - WANTED).norm(dim=(1, 2)).mean()


@every_rule
@pytest.mark.parametrize(("when", "size"), [(0, -100), (0, 1e30), (1, 1e4), (2, -1e4), (30, 1e30)])
def test_one_spike_costs_a_few_steps(options, when, size):
    spiked = [size if step == when else 1 for step in range(55)]
    assert error(spiked, **options) < 1.5 * error([1] * 50, **options)


@every_rule
def test_a_short_burst_leaves_its_own_matrix_still_and_no_other(options):
    scales = torch.ones(12, 2, 1, 1)
    scales[6:9, 0] = 1e6
    found = path(scales, (2,), **options)
    assert (found[6:9, 0] == found[5, 0]).all()
    assert not torch.equal(found[9, 0], found[5, 0])
    assert_close(found[:, 1], path([1] * 12, **options), atol=1e-4, rtol=0)


@every_rule
@pytest.mark.parametrize(("size", "most"), [(1e4, 4), (1e20, 8)])
def test_a_lasting_rise_is_followed(options, size, most):
    found = path([1] * 3 + [size] * 60, **options)
    assert (found[1:] == found[:-1]).all(-1).all(-1).sum() <= most
    assert (found[-15:] - WANTED).norm(dim=(1, 2)).mean() < 2 * error([1] * 50, **options)


def test_the_default_recovers_from_a_lasting_fall():
    assert error([1e3] * 5 + [1] * 95) < 2 * error([1] * 100)


@every_rule
def test_a_spike_after_empty_steps_is_still_a_first_gradient(options):
    assert error([0] * 4 + [1e6] + [1] * 50, **options) < 1.5 * error([1] * 50, **options)


def test_large_gradients_that_keep_coming_back_are_counted():
    """One sample in ten has 100 times the weight, so the weighted mean is 0.75, and not 0.2."""
    optimizer, seen = MXL([mean := torch.full((1, 1), 0.5)]), []
    for step in range(1, 301):
        mean.grad = mean - 0.2 if step % 10 else 100 * (mean - 0.8)
        optimizer.step()
        seen.append(mean.item())
    assert sum(seen[-100:]) / 100 == pytest.approx(0.75, abs=0.05)


def test_the_papers_recursion_takes_every_gradient():
    optimizer = MXL([chance := torch.full((1, 1), 0.5)], lr=1, decay_power=0, adaptive=False)
    for size in (0.001, 0.001, 1):
        chance.grad = torch.full((1, 1), float(size))
        optimizer.step()
    assert_close(chance, torch.tensor([[-1.002]]).sigmoid())


@every_rule
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_gradients_at_the_ends_of_the_range_leave_it_feasible(options, dtype):
    for sizes in ([1, 1e-20, 1e-39, 1e-44, 1], [1e-42, 1e-42, 0, 1e-40], [1, 1, 3e38, 1]):
        optimizer = MXL([matrix := torch.eye(3, dtype=dtype) / 4], **options)
        for size in sizes:
            matrix.grad = torch.tensor([size, 0.0, -size]).diag().to(dtype)
            optimizer.step()
        assert_feasible(matrix)
        assert all(torch.as_tensor(v).isfinite().all() for v in optimizer.state[matrix].values())
