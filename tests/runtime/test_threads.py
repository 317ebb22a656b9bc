import subprocess
import sys
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import numpy as np
import pytest
import torch
from fits import fit
from references import products
from scipy.spatial.distance import pdist

from mxl_torch._runtime.threads import (
    check_wanted,
    in_turn,
    together,
    workers,
)

pytestmark = pytest.mark.skipif(not torch.backends.openmp.is_available(), reason="needs OpenMP")


def in_new_thread():
    with ThreadPoolExecutor(1) as other:
        return other.submit(torch.get_num_threads).result()


def test_workers_divide_the_cores_and_leave_other_threads_theirs(threads):
    threads(4)
    with workers(2) as pool:
        assert {pool.submit(torch.get_num_threads).result() for _ in range(8)} == {2}
        assert in_new_thread() == torch.get_num_threads() == 4


def test_tasks_run_at_once_and_their_own_tasks_divide_their_share(threads):
    threads(4)
    meeting = threading.Barrier(4, timeout=60)

    def inner(number):
        meeting.wait()
        return number, torch.get_num_threads()

    found = together(lambda first: together(inner, [first, first + 1]), [0, 2])
    assert found == [[(0, 1), (1, 1)], [(2, 1), (3, 1)]]
    assert in_new_thread() == torch.get_num_threads() == 4


def test_tasks_in_turn_stay_in_the_calling_thread(threads):
    threads(2)
    with in_turn(True):
        assert set(together(lambda _: threading.get_ident(), range(3))) == {threading.get_ident()}


def test_a_failure_stops_the_other_tasks_and_is_the_error_raised(threads):
    threads(2)
    begun, stopped = threading.Event(), []

    def long():
        begun.set()
        try:
            for _ in range(6000):
                check_wanted()
                threading.Event().wait(0.01)
        except CancelledError:
            stopped.append(True)
            raise

    def failing():
        begun.wait(60)
        raise KeyError("the cause")

    with pytest.raises(KeyError, match="the cause"):
        together(lambda task: task(), [long, failing])
    assert stopped


@pytest.mark.slow
@pytest.mark.parametrize("form", ["linear", "kernel", "best"])
def test_a_fit_in_threads_is_the_plain_one_and_leaves_the_settings(form, threads):
    x, y = products()
    threads(1)
    plain = fit(x, y, form=form, steps=25)
    threads(3)
    ours, again = (fit(x, y, form=form, steps=25) for _ in range(2))
    assert in_new_thread() == torch.get_num_threads() == 3
    assert ours.info["settings"] == plain.info["settings"]
    assert [one["fate"] for one in ours.info["candidates"]] == [
        one["fate"] for one in plain.info["candidates"]
    ]
    np.testing.assert_allclose(pdist(ours.transform(x)), pdist(plain.transform(x)), rtol=5e-3)
    np.testing.assert_array_equal(ours.transform(x), again.transform(x))


@pytest.mark.slow
def test_a_thread_that_outlives_its_script_still_gets_its_results():
    script = """
import threading, torch
from mxl_torch._runtime.threads import together
def late():
    threading.main_thread().join()
    print(together(abs, [-1, -2, -3]))
torch.set_num_threads(2)
threading.Thread(target=late).start()
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (run.stdout, run.stderr) == ("[1, 2, 3]\n", "")
