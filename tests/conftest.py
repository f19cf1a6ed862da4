import gc
import os
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings
from panels import planted
from trainings import remembered

from tsar_dask import tsar
from tsar_dask.cli import main
from tsar_dask.core.combination import training
from tsar_dask.core.combination.config import Training
from tsar_dask.pipeline import combination

BRIEFLY = Training(steps=60, batch=256)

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


def pytest_collection_finish():
    gc.freeze()  # or each full collection goes through all that the tests have imported


@pytest.fixture(scope="session", autouse=True)
def networks_are_trained_once(tmp_path_factory, worker_id):
    """Training is most of a small fit, and many tests fit the same data. Their processes share the results."""
    base = tmp_path_factory.getbasetemp()
    folder = base if worker_id == "master" else base.parent
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(training, "_descended", remembered(training._descended, folder))
        yield


@pytest.fixture(scope="module", autouse=True)
def networks_are_trained_briefly(request):
    """Only where no test is about accuracy."""
    with pytest.MonkeyPatch.context() as patch:
        if request.path.parent.name not in ("core", "methods", "model", "project"):
            patch.setattr(combination, "TRAINING", BRIEFLY)
        yield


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


@pytest.fixture(scope="module")
def model(networks_are_trained_briefly):
    return tsar(planted(), past=12, future=6)
