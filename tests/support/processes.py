"""Real processes for tests. Everything binds to loopback, and is ended by its own id."""

import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

BIN = Path(sys.executable).parent
TSAR_DASK = str(BIN / "tsar-dask")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def running(command, env=None, **options):
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options
    with subprocess.Popen([str(part) for part in command], env=os.environ | (env or {}), **options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                with suppress(psutil.NoSuchProcess):
                    for child in psutil.Process(process.pid).children(recursive=True):
                        child.kill()
                process.kill()


def python(code, *arguments, **options):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=200, **options)


class Cluster(ExitStack):
    """`dask scheduler` and `dask worker` as separate processes."""

    def __init__(self, folder, *tls_flags):
        super().__init__()
        self.folder, self.tls_flags, self.port = folder, tls_flags, free_port()
        self.address = f"{'tls' if tls_flags else 'tcp'}://127.0.0.1:{self.port}"

    def __enter__(self):
        flags = ["--port", self.port, "--no-dashboard", "--dashboard-address", "127.0.0.1:0", *self.tls_flags]
        # Tests kill workers on purpose, which must not count against a task.
        patient = {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "20"}
        self.scheduler = self.enter_context(
            running([BIN / "dask", "scheduler", "--host", "127.0.0.1", *flags], patient, cwd=self.folder)
        )
        wait_until(lambda: listens(self.port))
        return self

    def add_worker(self, *flags, env=None):
        flags = ["--nthreads", 1, "--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", *flags]
        command = [BIN / "dask", "worker", self.address, "--host", "127.0.0.1", "--local-directory", self.folder]
        return self.enter_context(running([*command, *flags, *self.tls_flags], env, cwd=self.folder))
