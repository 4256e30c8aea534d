import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

from jaxmeta.numerics.threads import one_blas_pool


def threads():
    return {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}


@threadpool_limits.wrap(limits=2)
def test_numpy_keeps_its_threads_and_scipy_gets_its_own_back():
    before = threads()
    with one_blas_pool():
        assert threads() == {path: 1 if "scipy.libs" in path else n for path, n in before.items()}
    assert threads() == before
