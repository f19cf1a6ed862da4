import os
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings
from panels import planted

from tsar_dask import tsar
from tsar_dask.cli import main

pytest_plugins = ["clouds", "object_storage"]

# No test may reach for real credentials, or for a cloud's metadata service.
os.environ.update(AWS_EC2_METADATA_DISABLED="true", AWS_ACCESS_KEY_ID="dummy", AWS_SECRET_ACCESS_KEY="dummy-secret")
os.environ.update(AWS_DEFAULT_REGION="us-east-1", AWS_ENDPOINT_URL="http://127.0.0.1:9")
os.environ.update(
    NO_GCE_CHECK="true", GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT="false", STORAGE_EMULATOR_HOST="http://127.0.0.1:9"
)

settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=60, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    def run(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        return Outcome(code, *capsys.readouterr())

    return run


@pytest.fixture
def data():
    return planted()


@pytest.fixture(scope="session")
def model():
    return tsar(planted(), past=12, future=6)
