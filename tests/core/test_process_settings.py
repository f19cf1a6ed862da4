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


def test_the_limit_is_put_back_by_a_thread_that_did_not_set_it():
    code = """
from concurrent.futures import ThreadPoolExecutor
import numpy
from threadpoolctl import threadpool_info, threadpool_limits
from tsar_dask.core.process_settings import one_blas_thread

with ThreadPoolExecutor(1) as starter:
    starter.submit(threadpool_limits, 2, "blas").result()
with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
    for first, last in [(one, other), (other, one)]:
        for thread, step in [(first, one_blas_thread.__enter__), (last, one_blas_thread.__exit__)]:
            thread.submit(step).result()
            print(*{pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"})
"""
    assert python(code).stdout.split() == ["1", "2", "1", "2"]


def test_a_child_that_was_forked_during_anothers_work_puts_the_limit_back_after_its_own():
    code = """
import os, threading
import numpy
from threadpoolctl import threadpool_info, threadpool_limits
from tsar_dask.core.process_settings import one_blas_thread

for step in (lambda: threadpool_limits(2, "blas"), one_blas_thread.__enter__):
    (thread := threading.Thread(target=step)).start()
    thread.join()
if os.fork():
    os.wait()
else:
    with one_blas_thread:
        pass
print(*{pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"})
"""
    assert python(code).stdout.split() == ["2", "1"]
