import pytest
import torch
from references import assert_feasible
from torch import nn

from mxl_torch import MXL, Mahalanobis, param_groups


def test_a_square_weight_is_ordinary_unless_it_is_named():
    model = nn.ModuleDict({"body": nn.Linear(3, 3), "head": Mahalanobis(3, max_trace=5)})
    model.cov = nn.Parameter(torch.eye(3))
    optimizer = MXL(param_groups(model, psd={"cov": {"max_trace": 4.0}}, lr=0.01))
    found = [(g["param_names"], g["psd"], g["lr"]) for g in optimizer.param_groups]
    assert found == [
        (["body.weight", "body.bias"], False, 0.01),
        (["cov"], True, 2),
        (["head.matrix"], True, 2),
    ]
    for _ in range(20):
        (-sum(parameter.sum() for parameter in model.parameters())).backward()
        optimizer.step()
    for matrix, bound in [(model.cov, 4), (model.head.matrix, 5)]:
        assert_feasible(matrix, bound)
        assert matrix.trace().item() == pytest.approx(bound, rel=1e-4)


def test_a_bound_is_never_silently_dropped():
    assert MXL(param_groups(Mahalanobis(3)), max_trace=10).param_groups[0]["max_trace"] == 10
    with pytest.raises(TypeError, match="max_trace is not an option of AdamW"):
        param_groups(Mahalanobis(3), max_trace=10)


def test_a_whole_model_gets_an_error_that_says_how_to_mark_parameters():
    with pytest.raises(ValueError, match=r"'weight' has shape \(2, 3\).*param_groups\(model\)"):
        MXL(nn.Linear(3, 2).named_parameters())
    with pytest.raises(ValueError, match=r"no parameter 'wieght'; its square ones: \['weight'\]"):
        param_groups(nn.Linear(3, 3), psd=["wieght"])


@pytest.mark.parametrize(
    "option",
    [
        {"lr": -1},
        {"lr": float("nan")},
        {"max_trace": 0},
        {"momentum": 1},
        {"block_dims": 1},
        {"decay_power": -1},
        {"weight_decay": "0"},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        MXL([torch.eye(2)], **option)


def test_a_start_above_a_bound_that_was_never_given_is_refused():
    matrix = torch.nn.Parameter(torch.eye(4))
    matrix.grad = torch.ones(4, 4)
    with pytest.raises(ValueError, match="trace above 1, which is the bound unless you give"):
        MXL([matrix]).step()
    assert matrix.equal(torch.eye(4))
    with pytest.warns(UserWarning, match="above the trace bound 1"):
        MXL([{"params": [matrix], "max_trace": 1}]).step()
