"""A few of the seeded schedules that benchmarks/ runs a thousand of."""

import pytest

from benchmarks.schedules import registry_schedule, store_schedule
from tsar_dask.data.clouds import S3

pytestmark = pytest.mark.filterwarnings("ignore:Cannot delete")


@pytest.mark.parametrize("schedule", [store_schedule, registry_schedule])
def test_nothing_acknowledged_is_lost_and_nobody_sees_a_mixture(schedule):
    events = [schedule(seed) for seed in range(6)]
    assert sum(each["acknowledged"] for each in events) > 12
    assert sum(each.total() - each["acknowledged"] for each in events) > 12


def test_a_seed_repeats_its_schedule():
    assert store_schedule(5) == store_schedule(5)


@pytest.mark.parametrize("schedule", [store_schedule, registry_schedule])
def test_the_schedules_catch_writes_without_a_condition(schedule, monkeypatch):
    monkeypatch.setattr(S3, "put", lambda self, fs, path, content, version: fs.pipe_file(path, content))
    with pytest.raises(AssertionError):
        for seed in range(6):
            schedule(seed)
