import subprocess
import sys
import threading
import time

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from jaxmeta.numerics.threads import in_parallel, one_blas_thread, usable_cores


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@threadpool_limits.wrap(limits=2)
def enter_twice_and_leave():
    first, second = one_blas_thread(), one_blas_thread()
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None)
    assert threads() == {1}
    second.__exit__(None, None, None)
    assert threads() == {2}


def test_the_last_to_leave_gives_the_threads_back():
    # In its own process, since a solve that another test left running would hold the limit too.
    code = f"import runpy; runpy.run_path({__file__!r})['enter_twice_and_leave']()"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.skipif(usable_cores() < 2, reason="one core takes no helper")
def test_an_interrupt_also_ends_a_helpers_own_list():
    started, helpers, done = threading.Event(), [], []

    def job(index):
        if not index:
            assert started.wait(10)
            raise KeyboardInterrupt
        helpers.append(threading.current_thread())
        started.set()
        in_parallel(lambda _: done.append(time.sleep(0.01)), range(1000))

    with pytest.raises(KeyboardInterrupt):
        in_parallel(job, range(2))
    helpers[0].join()
    assert len(done) < 500
