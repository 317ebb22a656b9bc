import math

import numpy as np
import pytest
import torch

from mxl_torch import MXL
from mxl_torch.games import Player
from mxl_torch.psd import mirror_map
from mxl_torch.psd.blocks import check_positive

TAKERS = {
    "psd": lambda bound: mirror_map(torch.eye(2), bound),
    "optim": lambda bound: MXL([torch.eye(2) / 3], max_trace=bound),
    "games": lambda bound: Player((2, 2), max_trace=bound),
}


@pytest.mark.parametrize("take", TAKERS.values(), ids=TAKERS)
@pytest.mark.parametrize("bound", [0, -1.5, math.inf, math.nan, [], "1"])
def test_a_bad_bound_gets_one_message_everywhere(take, bound):
    with pytest.raises(ValueError, match="max_trace") as caught:
        take(bound)
    assert str(caught.value) == f"max_trace must be positive and finite, got {bound!r}"


@pytest.mark.parametrize("value", [2, np.float32(2), torch.tensor(2.0, requires_grad=True)])
def test_any_kind_of_number_becomes_a_float(value):
    checked = check_positive("max_trace", value)
    assert (type(checked), checked) == (float, 2.0)


def test_the_optimizer_takes_no_tensor_for_its_bound():
    with pytest.raises(ValueError, match="max_trace must be a number and not a tensor"):
        TAKERS["optim"](torch.tensor(2.0))
