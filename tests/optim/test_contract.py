"""What a drop-in optimizer owes its training script, for every dtype and parameter layout."""

import copy
import io
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from references import assert_feasible, mirror_by_expm, random_matrices, widen
from torch.optim import lr_scheduler
from torch.testing import assert_close

from mxl_torch import MXL, psd

DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128, torch.bfloat16]
LAYOUTS = {"single": ((4, 4), 0), "batched": ((3, 4, 4), 0), "blocks": ((2, 3, 4, 4), 1)}
RULES = {
    "default": {},
    "unwhitened": {"precondition": False},
    "preconditioned": {"precondition": True},
    "optimistic": {"optimistic": True},
    "scheduled": {},
}
# Any two of a dtype, a layout and a rule meet in some case.
CASES = [
    (dtype, list(LAYOUTS)[(i + j) % len(LAYOUTS)], rule)
    for i, dtype in enumerate(DTYPES)
    for j, rule in enumerate(RULES)
]


@dataclass
class Case:
    dtype: torch.dtype
    shape: tuple
    block_dims: int
    rule: str = "scheduled"

    @property
    def precondition(self):
        return self.rule == "preconditioned"

    def noise(self, seed):
        return random_matrices(self.shape, self.dtype, seed)

    def feasible(self, seed=0):
        return mirror_by_expm(self.noise(seed) / 2, 1.0, self.block_dims).to(self.dtype)

    def build(self, start=None, **options):
        matrix = torch.nn.Parameter(self.feasible() if start is None else start.clone())
        lr = options.pop("lr", 2.0)
        options |= {"lr": lr} if self.rule == "scheduled" else {}
        if not options.keys() & {"decay_power", "adaptive"}:
            options |= RULES[self.rule] | ({"optimistic": False} if self.precondition else {})
        optimizer = MXL([("metric", matrix)], block_dims=self.block_dims, **options)
        if self.rule != "scheduled":
            optimizer.param_groups[0]["lr"] = optimizer.defaults["lr"] = lr
        return matrix, optimizer

    def loss(self, matrix, seed=0):
        return (matrix - self.feasible(99) - self.noise(seed) / 50).abs().square().sum()

    def train(self, matrix, optimizer, steps, scheduler=None):
        for seed in steps:
            optimizer.zero_grad()
            self.loss(matrix, seed).backward()
            optimizer.step()
            if scheduler:
                scheduler.step()
        return matrix.detach().clone()

    def assert_near(self, found, expected, tolerance=1e-5):
        tolerance = max(tolerance, 2 * torch.finfo(self.dtype).eps)
        assert_close(widen(found), widen(expected), atol=tolerance, rtol=0)


def name_of(param):
    return "-".join(map(str, param)).removeprefix("torch.")


@pytest.fixture(params=CASES, ids=name_of)
def case(request):
    dtype, layout, rule = request.param
    return Case(dtype, *LAYOUTS[layout], rule)


of_the_schedule = pytest.mark.parametrize(
    "case", [case for case in CASES if case[2] == "scheduled"], ids=name_of, indirect=True
)


def through_a_file(value):
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


def assert_identical(found, expected):
    assert_close(found, expected, atol=0, rtol=0)


def test_the_first_step_keeps_the_start(case):
    matrix, optimizer = case.build(lr=1e-7)
    matrix.data.copy_(case.feasible(5))
    case.assert_near(case.train(matrix, optimizer, [0]), case.feasible(5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "spoil"),
    [
        ("singular", lambda case: 0 * case.feasible()),
        ("above the trace bound", lambda case: 50 * case.feasible()),
        ("not positive semidefinite", lambda case: -case.feasible()),
        ("not Hermitian", lambda case: case.noise(1)),
    ],
)
def test_a_bad_start_is_moved_inside_with_one_warning(case, fault, spoil):
    matrix, optimizer = case.build(spoil(case), max_trace=1)
    with pytest.warns(UserWarning, match=f"'metric' is {fault}") as caught:
        case.train(matrix, optimizer, range(100))
    assert len(caught) == 1
    assert_feasible(matrix, 1.0, case.block_dims)
    case.assert_near(matrix, case.feasible(99), 0.05)


@pytest.mark.parametrize("dtype", DTYPES[:4])
def test_a_rank_one_start_is_reported_as_singular(dtype):
    case, column = Case(dtype, (4, 4), 0), random_matrices((4, 1), dtype)
    matrix, optimizer = case.build(column @ column.mH / column.norm() ** 2)
    with pytest.warns(UserWarning, match="singular"):
        case.assert_near(case.train(matrix, optimizer, range(100)), case.feasible(99), 0.05)


def test_an_edit_through_data_is_noticed(case):
    matrix, optimizer = case.build()
    case.train(matrix, optimizer, range(3))
    matrix.data.copy_(case.feasible(7))
    optimizer.param_groups[0]["lr"] = 1e-7
    case.assert_near(case.train(matrix, optimizer, [0]), case.feasible(7))


def test_its_own_low_rank_output_is_accepted_in_silence(case):
    matrix, optimizer = case.build(lr=300.0)
    matrix.grad = case.noise(0)
    optimizer.step()
    again, fresh = case.build(matrix.detach(), lr=1e-7)
    case.assert_near(case.train(again, fresh, [0]), matrix, 1e-3)


@pytest.mark.parametrize("options", [{}, {"adaptive": False}, {"optimistic": True}])
@pytest.mark.parametrize(("lr", "size"), [(0.0, 1), (2.0, 0), (0.0, 0)])
def test_an_empty_step_creates_the_state_and_moves_nothing(case, options, lr, size):
    matrix, optimizer = case.build(lr=lr, **options)
    matrix.grad = size * case.noise(0)
    optimizer.step()
    assert torch.equal(matrix, case.feasible())
    state = dict(optimizer.state[matrix])
    assert all(torch.as_tensor(value).isfinite().all() for value in state.values())
    optimizer.param_groups[0].update(lr=2.0, momentum=0.5)
    assert not torch.equal(case.train(matrix, optimizer, [0]), case.feasible())
    assert optimizer.state[matrix].keys() == state.keys()


@pytest.mark.parametrize("weights_first", [True, False])
@pytest.mark.parametrize("optimistic", [False, True])
def test_resuming_is_bit_exact(case, weights_first, optimistic):
    options = {"lr": np.float32(1.5), "momentum": np.float64(0.5), "optimistic": optimistic}
    matrix, optimizer = case.build(**options)
    scheduler = lr_scheduler.LambdaLR(optimizer, lambda step: np.float64(1))
    case.train(matrix, optimizer, range(4), scheduler)
    weights, state = through_a_file((matrix.detach(), optimizer.state_dict()))
    kept = copy.deepcopy(state["state"])

    resumed, second = case.build(case.feasible(3))
    loads = [lambda: resumed.data.copy_(weights), lambda: second.load_state_dict(state)]
    for load in loads if weights_first else reversed(loads):
        load()
    key = "levels" if case.precondition else "score"
    assert second.state[resumed][key].data_ptr() != state["state"][0][key].data_ptr()
    assert_identical(
        *(case.train(*run, range(4)) for run in [(resumed, second), (matrix, optimizer)])
    )
    assert_identical(state["state"], kept)


def test_a_foreign_state_is_refused(case):
    matrix, optimizer = case.build()
    case.train(matrix, optimizer, [0])
    before = copy.deepcopy(optimizer.state_dict())
    with pytest.raises(ValueError, match="not saved by MXL"):
        optimizer.load_state_dict(torch.optim.Adam([matrix]).state_dict())
    smaller = Case(case.dtype, (*case.shape[:-2], 2, 2), case.block_dims)
    other, other_optimizer = smaller.build(lr=0.1)
    smaller.train(other, other_optimizer, [0])
    with pytest.raises(ValueError, match=r"of parameter 'metric'.*2, 2\)"):
        optimizer.load_state_dict(other_optimizer.state_dict())
    assert_identical(optimizer.state_dict()["state"], before["state"])
    assert optimizer.state_dict()["param_groups"] == before["param_groups"]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_continues_identically(case, duplicate):
    run = case.build(momentum=0.5)
    case.train(*run, range(3))
    assert_identical(case.train(*duplicate(run), range(3)), case.train(*run, range(3)))


def test_groups_added_later_are_checked_and_trained(case):
    matrix, optimizer = case.build()
    late = torch.nn.Parameter(case.feasible())
    with pytest.raises(ValueError, match=r"'bias' has shape \(4,\).*\"psd\": False"):
        optimizer.add_param_group({"params": [("bias", torch.ones(4, dtype=case.dtype))]})
    with pytest.raises(ValueError, match="max_trace must be positive"):
        optimizer.add_param_group({"params": [("late", late)], "max_trace": -1})
    optimizer.add_param_group({"params": [("late", late)]})
    assert len(optimizer.param_groups) == 2
    assert_identical(case.train(late, optimizer, range(3)), case.train(matrix, optimizer, range(3)))


SCHEDULERS = [
    lambda o: lr_scheduler.OneCycleLR(o, 2.0, total_steps=10),
    lambda o: lr_scheduler.CyclicLR(o, 0.5, 2.0, step_size_up=2),
    lambda o: lr_scheduler.StepLR(o, 2),
    lambda o: lr_scheduler.MultiStepLR(o, [1, 3]),
    lambda o: lr_scheduler.ExponentialLR(o, 0.5),
    lambda o: lr_scheduler.PolynomialLR(o, 5),
    lambda o: lr_scheduler.CosineAnnealingLR(o, 5),
    lambda o: lr_scheduler.CosineAnnealingWarmRestarts(o, 3),
    lambda o: lr_scheduler.LambdaLR(o, lambda step: step / 4),
    lambda o: lr_scheduler.MultiplicativeLR(o, lambda step: 0.5),
    lambda o: lr_scheduler.ChainedScheduler([lr_scheduler.LinearLR(o), lr_scheduler.StepLR(o, 2)]),
    lambda o: lr_scheduler.SequentialLR(
        o, [lr_scheduler.ConstantLR(o), lr_scheduler.ExponentialLR(o, 0.5)], [2]
    ),
    lambda o: torch.optim.swa_utils.SWALR(o, 0.1),
    lambda o: lr_scheduler.ReduceLROnPlateau(o, patience=0),
]


@of_the_schedule
@pytest.mark.parametrize("wrap", [float, torch.tensor])
def test_schedulers_set_the_rate_and_the_momentum(case, wrap):
    for schedule in SCHEDULERS:
        score, average = torch.zeros(case.shape), 0
        start = mirror_by_expm(score, 1.0, case.block_dims).to(case.dtype)
        matrix, optimizer = case.build(start, lr=wrap(0.5), decay_power=0, adaptive=False)
        scheduler = schedule(optimizer)
        for seed in range(4):
            group, matrix.grad = optimizer.param_groups[0], case.noise(seed)
            average = group["momentum"] * average + (1 - group["momentum"]) * widen(matrix.grad)
            score = score - float(group["lr"]) * average
            optimizer.step()
            scheduler.step(*[1.0] * isinstance(scheduler, lr_scheduler.ReduceLROnPlateau))
        case.assert_near(matrix, mirror_by_expm(score, 1.0, case.block_dims))


@pytest.mark.parametrize("schedule", SCHEDULERS)
def test_a_scheduler_scales_the_default_rules_step(schedule):
    case = Case(torch.float64, (4, 4), 0, "default")
    (matrix, optimizer), plain = case.build(), case.build()
    scheduler, group = schedule(optimizer), optimizer.param_groups[0]
    share, start = float(group["lr"]) / 2 * (1 - group["momentum"]), case.feasible()
    for run in (matrix, optimizer), plain:
        case.train(*run, [0])
    moves = [
        o.state[m]["score"] - psd.inverse_mirror_map(start) for m, o in [(matrix, optimizer), plain]
    ]
    case.assert_near(moves[0], share * moves[1], 1e-9)
    for seed in range(8):
        scheduler.step(*[1.0] * isinstance(scheduler, lr_scheduler.ReduceLROnPlateau))
        case.train(matrix, optimizer, [seed])
    assert case.loss(matrix) < case.loss(start)


@of_the_schedule
@pytest.mark.parametrize("cycle", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"lr": 0.1, "betas": (0.5, 0.9), "weight_decay": 0.1, "amsgrad": True}]
)
def test_ordinary_parameters_follow_adamw_exactly(case, options, cycle):
    ours, theirs = (torch.nn.Parameter(case.noise(1)) for _ in range(2))
    _, optimizer = case.build()
    optimizer.add_param_group({"params": [("weight", ours)], "psd": False, **options})
    adamw = torch.optim.AdamW([theirs], **{"weight_decay": 0.0} | options)
    for run in [(ours, optimizer), (theirs, adamw)]:
        scheduler = lr_scheduler.OneCycleLR(run[1], 0.1, total_steps=9) if cycle else None
        case.train(*run, range(3), scheduler)
        run[1].load_state_dict(through_a_file(run[1].state_dict()))
        case.train(*run, range(3), scheduler)
    assert_identical(ours, theirs)
    assert not torch.equal(ours, case.noise(1))


@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
@pytest.mark.parametrize("is_psd", [True, False])
def test_a_non_finite_gradient_changes_nothing(case, poison, is_psd):
    matrix, optimizer = case.build()
    weight, last = torch.nn.Parameter(case.noise(1)), torch.nn.Parameter(case.feasible())
    optimizer.add_param_group({"params": [("weight", weight)], "psd": False})
    optimizer.add_param_group({"params": [("last", last)], "psd": is_psd})
    case.train(matrix, optimizer, [0])
    before = copy.deepcopy([matrix, weight, last, optimizer.state_dict()["state"]])
    weight.grad, last.grad = case.noise(2), case.noise(3)
    last.grad[..., 0, 1] = poison
    with pytest.raises(ValueError, match="gradient of parameter 'last' has NaN or infinite"):
        optimizer.step()
    assert_identical([matrix, weight, last, optimizer.state_dict()["state"]], before)


def test_a_failed_decomposition_is_retried(case, monkeypatch):
    expected, real = case.train(*case.build(), range(2)), torch.linalg.eigh
    calls = []

    def fails_every_other_time(matrix):
        calls.append(matrix.dtype)
        if len(calls) % 2:
            raise torch.linalg.LinAlgError("failed to converge")
        return real(matrix)

    monkeypatch.setattr(torch.linalg, "eigh", fails_every_other_time)
    case.assert_near(
        case.train(*case.build(), range(2)), expected, 1e-3 if case.precondition else 1e-5
    )
    assert calls[-1].to_real() == torch.float64


def test_autocast_does_not_reach_the_update(case):
    expected = case.train(*case.build(), range(3))
    matrix, optimizer = case.build()
    with torch.autocast("cpu", torch.bfloat16):
        assert_identical(case.train(matrix, optimizer, range(3)), expected)
    assert (
        optimizer.state[matrix]["levels" if case.precondition else "score"].dtype.to_real()
        == torch.float64
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_a_grad_scaler_unscales_and_skips(dtype, layout):
    case = Case(dtype, *layout)  # torch's scaler takes no complex gradients
    matrix, optimizer = case.build(adaptive=False)
    scaler = torch.amp.GradScaler("cpu")
    for seed, factor in [(0, 1), (5, torch.inf), (1, 1)]:
        optimizer.zero_grad()
        scaler.scale(factor * case.loss(matrix, seed)).backward()
        scaler.step(optimizer)
        scaler.update()
    case.assert_near(matrix, case.train(*case.build(adaptive=False), [0, 1]))


def test_the_result_can_be_factored(case):
    matrix, optimizer = case.build(lr=300.0)
    matrix.grad = case.noise(0)
    optimizer.step()
    root = psd.factor(matrix.detach())
    case.assert_near(root.mH @ root, matrix)
    if case.dtype != torch.bfloat16:
        assert (torch.linalg.cholesky_ex(matrix).info == 0).all()


def test_autograds_gradient_leads_to_the_optimum(case):
    found = case.train(*case.build(), range(100))
    case.assert_near(found, case.feasible(99), 0.03)
    assert not case.dtype.is_complex or case.feasible(99).imag.abs().max() > 0.04


def test_closures_and_gradients_are_respected(case):
    matrix, optimizer = case.build(weight_decay=0.1, momentum=0.5)
    idle = torch.nn.Parameter(case.feasible(1))
    optimizer.add_param_group({"params": [("idle", idle)]})
    seen = []

    def closure():
        for seed in range(2):
            loss = case.loss(matrix, seed)
            loss.backward()
        seen.append((loss, matrix.grad.clone()))
        return loss

    with torch.no_grad():
        returned = optimizer.step(closure)
    [(loss, gradient)] = seen
    assert returned is loss
    assert_identical(matrix.grad, gradient)
    assert_identical(idle.detach(), case.feasible(1))
    assert idle not in optimizer.state


def test_a_compiled_step_equals_the_eager_one(case):
    torch.compiler.reset()
    matrix, optimizer = case.build(momentum=0.5)
    step = torch.compile(optimizer.step, backend="aot_eager")
    for seed in range(4):
        optimizer.zero_grad()
        case.loss(matrix, seed).backward()
        step()
    assert_identical(matrix.detach(), case.train(*case.build(momentum=0.5), range(4)))


def test_a_flattened_shard_is_refused(case):
    matrix, optimizer = case.build()
    matrix.data = matrix.data.flatten()[:8]  # what FSDP 1 leaves between backward and step
    matrix.grad = torch.ones_like(matrix)
    with pytest.raises(ValueError, match="leave it unsharded"):
        optimizer.step()


def test_late_updates_survive_a_huge_score(case):
    """After a million added to one eigenvalue's opposite, a step of 1e-3 still counts."""
    basis = torch.linalg.qr(widen(case.noise(0))).Q
    score = basis * torch.tensor([0.0, 0.5, -1e6, -1e6]) @ basis.mH
    matrix, optimizer = case.build(lr=1e-3, decay_power=0, adaptive=False)
    matrix.grad = case.noise(1)
    optimizer.step()
    optimizer.state[matrix]["score"].copy_(score)
    for _ in range(100):
        optimizer.step()
    expected = mirror_by_expm(score - 0.1 * widen(case.noise(1)), 1.0, case.block_dims)
    case.assert_near(matrix, expected)
    sizes = matrix.detach().abs()
    assert ((sizes == 0) | (sizes >= torch.finfo(case.dtype).tiny)).all()
