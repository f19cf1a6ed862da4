from processes import python


def test_a_blas_that_is_loaded_during_the_work_is_limited_too_and_all_are_put_back():
    code = """
import numpy
from threadpoolctl import threadpool_info, threadpool_limits
from tsar_dask.core.process_settings import one_blas_thread

def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

threadpool_limits(2, "blas")
with one_blas_thread:
    import scipy.linalg
    threadpool_limits(2, "blas")
    with one_blas_thread:
        print(threads())
print(threads())
"""
    assert python(code).stdout.split() == ["{1}", "{2}"]
