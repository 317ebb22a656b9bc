from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from mxl_torch._runtime.threads import workers


@pytest.mark.skipif(not torch.backends.openmp.is_available(), reason="needs OpenMP")
def test_workers_divide_the_cores_and_leave_other_threads_theirs():
    before = torch.get_num_threads()
    torch.set_num_threads(4)
    try:
        with workers(2) as pool, ThreadPoolExecutor(1) as other:
            assert {pool.submit(torch.get_num_threads).result() for _ in range(8)} == {2}
            assert other.submit(torch.get_num_threads).result() == torch.get_num_threads() == 4
    finally:
        torch.set_num_threads(before)
