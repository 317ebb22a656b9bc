import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mxl_torch._inputs.stack import Stack

WHOLE = np.arange(40.0).reshape(10, 4)
KEPT = np.array([9, 0, 3, 4, 4, 7, 1, 2, 8, 5])


@pytest.mark.parametrize(
    "index",
    [
        3,
        -1,
        slice(None),
        slice(8, 1, -3),
        slice(0),
        slice(2, 5),
        slice(-7, 99),
        slice(6, 2),
        [],
        [7, -2, 7, 0],
        np.array([[9, 0], [3, 3]]),
        np.arange(10) % 3 == 0,
        (4, 2),
        (slice(2, 6), [3, 0]),
        ([1, 8], None),
    ],
)
def test_indexing_is_numpys(index):
    stack = Stack([WHOLE[:3].astype(np.int8), WHOLE[3:4], Stack([WHOLE[4:6], WHOLE[6:]])])
    assert_array_equal(stack[index], WHOLE[index], strict=True)
    assert_array_equal(stack.only(KEPT)[index], WHOLE[KEPT][index], strict=True)


def test_it_ends():
    assert_array_equal(list(Stack([WHOLE[:3], WHOLE[3:]])), WHOLE)
