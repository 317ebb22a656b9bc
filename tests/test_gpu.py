"""The optimizer, `fit`, the encoders and the games on a GPU, each against the same on the CPU."""

import copy

import pytest
import torch
import torchvision
from references import (
    assert_feasible,
    blobs,
    cluttered_photos,
    products,
    random_matrices,
    tiny_tunable,
)
from torch.testing import assert_close

from mxl_torch import (
    MXL,
    Cosine,
    Index,
    Mahalanobis,
    evaluate,
    fit,
    games,
    param_groups,
    triplet_loss,
)
from mxl_torch.data import read
from mxl_torch.games import Asynchronous, MediumAccess, MIMOGame, Noise, play

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"),
]
RULES = [
    {},
    {"lr": 1.0},
    {"lr": 0.5, "adaptive": False, "momentum": 0.5},
    {"optimistic": True},
    {"precondition": True},
    {"precondition": False},
    {"exact_trace": True, "block_dims": 1},
]
CHANNELS = random_matrices((3, 3, 2, 4, 3), torch.complex128)


def descend(matrix, optimizer, steps):
    wanted = random_matrices(
        matrix.shape, torch.complex128 if matrix.is_complex() else torch.double
    )
    for _ in range(steps):
        optimizer.zero_grad()
        (matrix - wanted.to(matrix) / 4).abs().square().sum().backward()
        optimizer.step()
    return matrix.detach().cpu()


def start(device, dtype, size=6):
    return torch.nn.Parameter(
        torch.eye(size, dtype=dtype, device=device).repeat(2, 1, 1) / (2 * size)
    )


@pytest.mark.parametrize("size", [1, 2, 6, 80])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
@pytest.mark.parametrize("options", RULES)
def test_each_rule_steps_as_on_the_cpu(options, dtype, size):
    matrices = (start(device, dtype, size) for device in ("cuda", "cpu"))
    found, expected = (descend(matrix, MXL([matrix], **options), 12) for matrix in matrices)
    assert_feasible(found, 1, options.get("block_dims", 0))
    assert_close(found, expected, rtol=0, atol=2e-3 if dtype is torch.float32 else 1e-6)


@pytest.mark.parametrize(("first", "second"), [("cuda", "cpu"), ("cpu", "cuda")])
@pytest.mark.parametrize("options", RULES)
def test_a_state_goes_on_on_the_other_device(options, first, second):
    matrix = start(first, torch.float64)
    moved = torch.nn.Parameter(descend(matrix, optimizer := MXL([matrix], **options), 5).to(second))
    moved.data = moved.data.clone()
    resumed = MXL([moved], **options)
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert_close(descend(moved, resumed, 5), descend(matrix, optimizer, 5), rtol=0, atol=1e-6)


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("kind", [Mahalanobis, Cosine])
def test_a_network_and_a_matrix_train_in_mixed_precision(kind, half):
    torch.manual_seed(0)
    rows, labels = (torch.tensor(part, device="cuda") for part in blobs())
    model = torch.nn.Sequential(torch.nn.Linear(8, 8), kind(8)).cuda()
    optimizer, scaler, losses = MXL(param_groups(model, lr=0.02)), torch.GradScaler("cuda"), []
    for _ in range(80):
        optimizer.zero_grad()
        with torch.autocast("cuda", half):
            losses.append(triplet_loss(model(rows.float()), labels, reduction="mean"))
        scaler.scale(losses[-1]).backward()
        scaler.step(optimizer)
        scaler.update()
    assert losses[-1] < losses[0] / 3


def supervision(name):
    rows, labels = products()
    pairs = [(row, row + 1) for row in range(0, len(rows), 2)]
    return {
        "labels": (rows, {"labels": labels}),
        "tags": (rows, {"labels": [[label, 100 + label // 2] for label in labels]}),
        "pairs": (rows, {"similar": pairs}),
        "triplets": (rows, {"triplets": [(a, b, (a + 48) % len(rows)) for a, b in pairs]}),
        "gallery": (
            rows[::2],
            {"labels": labels[::2], "gallery": rows[1::2], "gallery_labels": labels[1::2]},
        ),
    }[name]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in ("labels", "tags", "pairs", "triplets", "gallery")),
        *(("labels", {"form": form}) for form in ("linear", "cosine", "kernel")),
        *(("labels", {"loss": loss}) for loss in ("hinge", "rank", "neighbour")),
    ],
)
def test_fit_learns_as_on_the_cpu(name, options):
    rows, given = supervision(name)
    later, labels = products(seed=1)
    metrics = (
        fit(rows, **given, **options, steps=20, progress=False, device=d) for d in ("cuda", "cpu")
    )
    found, expected = (evaluate(metric.transform(later), labels)["map@r"] for metric in metrics)
    assert found == pytest.approx(expected, abs=0.02)


def test_a_fit_resumes_on_the_other_device(tmp_path):
    rows, labels = products()
    options = {"progress": False, "checkpoint": tmp_path / "checkpoint"}
    first, second = (fit(rows, labels, device=device, **options) for device in ("cuda", "cpu"))
    on_gpu = first.transform(torch.tensor(rows, device="cuda"))
    assert on_gpu.is_cuda
    assert_close(on_gpu.cpu(), second.transform(torch.tensor(rows)), rtol=0, atol=1e-4)


@pytest.mark.defaults
@pytest.mark.parametrize("kind", ["ViT", "Siglip", "resnet18"])
def test_photos_are_encoded_and_tuned_on_the_gpu_unasked(tmp_path, kind):
    if kind == "resnet18":
        torch.save(torchvision.models.resnet18().state_dict(), tmp_path / "weights.pt")
        options = {"encoder": kind, "weights": tmp_path / "weights.pt", "progress": False}
    else:
        options = {"encoder": tiny_tunable(tmp_path / "model", kind), "progress": False}
    train = read(photos := cluttered_photos(tmp_path / "photos"), **options)
    assert (train._encoding.device.type, train.source["encoder"]["precision"]) == (
        "cuda",
        "bfloat16",
    )
    metric = fit(train, tune=True, holdout="none", progress=False)
    found, expected = (
        torch.tensor(read(photos, like=metric, precision=precision, device=device).signatures)
        for precision, device in ((None, None), ("float32", "cpu"))
    )
    assert found.dist(expected) < 0.05 * expected.norm()
    frozen, tuned = (evaluate(half, train.labels)["map@r"] for half in expected.chunk(2, 1))
    assert tuned > frozen
    assert Index.build(train, metric).identify(train.files[0]).labels == train.labels[0]


PLAYS = [
    {},
    {"noise": Noise(0.5), "runs": 2},
    {"timing": Asynchronous(0.7, 2)},
    {"feedback": "payoff"},
    {"share": 0.5},
]


@pytest.mark.parametrize("options", PLAYS)
def test_medium_access_is_played_as_on_the_cpu(options):
    game = MediumAccess(3)
    found, expected = (
        play(game, 20, start=[one.to(device) for one in game.initial_actions()], **options).final
        for device in ("cuda", "cpu")
    )
    assert found[0].is_cuda
    assert_close(found, expected, check_device=False, rtol=0, atol=1e-4)


@pytest.mark.parametrize("options", [*PLAYS, {"optimistic": True}])
def test_a_mimo_game_is_played_where_its_channels_are(options):
    powers = {"noise_power": 1, "max_power": [1, 2, 3]}
    both = (MIMOGame(CHANNELS.to(device), **powers) for device in ("cuda", "cpu"))
    found, expected = (play(game, 20, **options).final for game in both)
    assert found[0].is_cuda
    assert_close(found, expected, check_device=False, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "work",
    [
        games.best_response_equilibrium,
        lambda game: games.play_best_response(game, 3).final,
        lambda game: games.wmmse(game, rounds=5),
        lambda game: games.nash_gap(game, game.initial_actions()),
        lambda game: games.game_hessian(game, game.initial_actions()),
        lambda game: games.check_diagonal_concavity(game, samples=20).refuted,
    ],
)
def test_the_analyses_of_a_game_are_as_on_the_cpu(work):
    both = (
        MIMOGame(CHANNELS.to(device), noise_power=1, objective="throughput")
        for device in ("cuda", "cpu")
    )
    assert_close(*map(work, both), check_device=False, rtol=1e-5, atol=1e-6)
