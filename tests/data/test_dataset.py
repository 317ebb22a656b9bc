import numpy as np
import pytest

from mxl_torch.data import Dataset

ROWS = Dataset(np.arange(6.0).reshape(3, 2), labels=np.array(["a", "b", "c"]))


def test_a_mask_takes_its_rows():
    taken = ROWS.take([False, True, True])
    assert (taken.signatures.tolist(), taken.labels.tolist()) == ([[2, 3], [4, 5]], ["b", "c"])


@pytest.mark.parametrize("keep", [[1, 2], [2, 1, 1], [True, True]])
def test_row_numbers_and_short_masks_are_refused(keep):
    with pytest.raises(ValueError, match="True or False for each of the 3 rows"):
        ROWS.take(np.array(keep))
