"""The command line, killed in the middle of its work."""

import itertools
import multiprocessing
import os
import signal
import sys

import fsspec

from tsar_dask.cli import main
from tsar_dask.data import disk
from tsar_dask.data.clouds import S3
from tsar_dask.data.store import changes

# Each run is forked from a process that has done the imports, which take far longer than the run.
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(["pyarrow.parquet", "s3fs", "tsar_dask.cli", "tsar_dask.retraining.retrain", "zarr"])


def killed_at_write(write, *arguments):
    """Kill a command just before its n-th write to a file or an object. Return False if it has succeeded by then."""
    process = FORKS.Process(target=_run, args=(write, [str(each) for each in arguments], dict(os.environ)), daemon=True)
    process.start()
    process.join(200)
    assert process.exitcode in (0, -signal.SIGKILL)
    return process.exitcode != 0


def _run(write, arguments, environment):
    writes = itertools.count(1)

    def fatal(method):
        def counted(*arguments, **options):
            if next(writes) == write:
                os.kill(os.getpid(), signal.SIGKILL)
            return method(*arguments, **options)

        return counted

    for owner, name in [(disk, "_staged"), (changes, "_move"), (S3, "put")]:
        setattr(owner, name, fatal(getattr(owner, name)))
    os.environ.clear()
    os.environ.update(environment)
    fsspec.config.conf.clear()  # it was read at the import, with another test's endpoint
    fsspec.config.set_conf_env(fsspec.config.conf)
    sys.exit(main(arguments))
