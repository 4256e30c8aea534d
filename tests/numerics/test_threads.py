from threadpoolctl import threadpool_info, threadpool_limits

from jaxmeta.numerics.threads import one_blas_thread


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@threadpool_limits.wrap(limits=2)
def test_the_last_to_leave_gives_the_threads_back():
    first, second = one_blas_thread(), one_blas_thread()
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None)
    assert threads() == {1}
    second.__exit__(None, None, None)
    assert threads() == {2}
