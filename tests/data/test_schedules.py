"""A few of the seeded schedules that benchmarks/ runs a thousand of."""

import sys
from dataclasses import replace

import pytest

from benchmarks.schedules import forecast_schedule, registry_schedule, store_schedule
from benchmarks.unreliable import FAULTS
from tsar_dask import TsarError
from tsar_dask.data.clouds import S3
from tsar_dask.data.location import Location
from tsar_dask.data.publishing import Turn
from tsar_dask.data.store.changes import Change
from tsar_dask.data.store.snapshot import Snapshot
from tsar_dask.data.store.trimming import OTHER_SEPARATOR

pytestmark = pytest.mark.filterwarnings("ignore:Cannot delete:tsar_dask.TsarWarning")

SEEDS = range(12)
all_kinds = pytest.mark.parametrize("schedule", [store_schedule, registry_schedule, forecast_schedule])


@all_kinds
def test_nothing_acknowledged_is_lost_and_nobody_sees_a_mixture(schedule):
    seeds = SEEDS[:7] if schedule is store_schedule else SEEDS  # whose schedules take far longer
    events = [schedule(seed).events for seed in seeds]
    assert sum(each["acknowledged"] for each in events) > 2 * len(seeds)
    copies = {"whole copies", "refused copies"} if schedule is store_schedule else set()
    assert {fault for each in events for fault in each} == {"acknowledged", *FAULTS, *copies}


@all_kinds
def test_a_seed_repeats_every_request_however_threads_take_turns(schedule):
    outcomes, usual = ((seed, schedule(seed)) for seed in range(5, 20)), sys.getswitchinterval()
    seed, first = next((seed, each) for seed, each in outcomes if each.events["killed"] and each.events["dropped"])
    sys.setswitchinterval(1e-5)
    try:
        assert schedule(seed).requests == first.requests
    finally:
        sys.setswitchinterval(usual)


@all_kinds
def test_the_schedules_catch_writes_without_a_condition(schedule, monkeypatch):
    monkeypatch.setattr(S3, "put", lambda self, fs, path, content, version: fs.pipe_file(path, content))
    monkeypatch.setattr(Location, "check_conditions", lambda *_: None)
    with pytest.raises(AssertionError):
        for seed in SEEDS:
            schedule(seed)


def test_the_schedules_catch_a_reader_that_trusts_every_chunk(monkeypatch):
    monkeypatch.setattr(Snapshot, "holds", lambda self, key, ending: ending is not None)
    with pytest.raises(AssertionError):
        for seed in range(46, 150):  # few schedules copy just while a change is installed
            store_schedule(seed)


def test_the_schedules_catch_chunks_without_their_changes_name(monkeypatch):
    draft = Change.draft
    monkeypatch.setattr(Change, "draft", lambda *arguments: replace(draft(*arguments), mark=""))
    with pytest.raises(AssertionError, match="overwrite"):
        for seed in SEEDS:
            store_schedule(seed)


def test_the_schedules_catch_a_trim_that_deletes_its_old_keys(monkeypatch):
    def delete_old_chunks(store):
        for key in store.change.draft(store.outline.specs, OTHER_SEPARATOR[store.separator]).chunk_keys(store.location):
            (store.location / key).discard()

    monkeypatch.setattr("tsar_dask.data.store.trimming.clear_old_chunks", delete_old_chunks)
    with pytest.raises(TsarError, match="is not whole"):
        for seed in SEEDS[3::6]:  # those that trim, on a network that holds writes back
            store_schedule(seed)


def test_the_schedules_catch_a_job_that_publishes_out_of_turn(monkeypatch):
    monkeypatch.setattr(Turn, "claim", lambda _: True)
    with pytest.raises(AssertionError, match="back in time"):
        for seed in SEEDS:
            forecast_schedule(seed)
