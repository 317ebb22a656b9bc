"""A device like MPS, which has no double precision and no eigenvalues, stood in for by the CPU."""

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

from mxl_torch.games import Game, Player, game_hessian, hessian_is_negative_definite, nash_gap, play

MPS = torch.device("mps")


class OnMPS(torch.Tensor):
    """Says that it is on MPS, until ``cpu`` gives a plain tensor."""

    device = MPS

    def cpu(self):
        return self.as_subclass(torch.Tensor)


class Limits(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function in (torch.linalg.eigh, torch.linalg.eigvalsh) and OnMPS in types:
            raise NotImplementedError("MPS has no eigenvalues")
        moved = any(value is MPS for value in (*args, *kwargs.values()))
        args = ["cpu" if value is MPS else value for value in args]
        result = function(*args, **kwargs | ({"device": "cpu"} if kwargs.get("device") else {}))
        result = result.as_subclass(OnMPS) if moved else result
        if isinstance(result, OnMPS) and result.dtype in (torch.float64, torch.complex128):
            raise TypeError("MPS has no double precision")
        return result


def payoff(actions):
    return -(actions[0] - 0.25).square().sum()


GAME = Game([Player((2, 2), payoff, dtype=torch.float32)])


@pytest.mark.parametrize(
    "work",
    [
        lambda start: play(GAME, 5, start=start, feedback="payoff", noise=0.1).payoffs,
        lambda start: play(GAME, 5, start=start, noise=0.1).payoffs,
        lambda start: nash_gap(GAME, start),
        lambda start: game_hessian(GAME, start),
        lambda start: hessian_is_negative_definite(GAME, start),
    ],
)
def test_the_results_are_the_cpus(work, monkeypatch):
    start = torch.eye(2) / 3
    expected = work([start])
    fork = torch.random.fork_rng
    monkeypatch.setattr(torch.random, "fork_rng", lambda *_, **__: fork([]))
    with Limits():
        found = work([start.as_subclass(OnMPS)])
    found = found.cpu() if isinstance(found, OnMPS) else found
    assert_close(found, expected, check_dtype=False, rtol=1e-4, atol=1e-5)
