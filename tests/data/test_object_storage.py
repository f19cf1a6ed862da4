import importlib
import itertools
import logging
import sys
from collections import Counter

import pytest
from panels import (
    assert_same_forecast,
    dataset,
    planted,
)
from storage import contents

from tsar_dask import TsarError, ingest, load_model, tsar


@pytest.fixture
def store(bucket, data):
    ingest(data, f"{bucket}/store")
    return f"{bucket}/store"


def test_worker_processes_fit_from_s3(store, bucket, cli, model, data):
    assert cli("fit", store, "--past", 12, "--future", 6, "--workers", 2, "--output", f"{bucket}/model").code == 0
    assert_same_forecast(load_model(f"{bucket}/model").predict(store), model.predict(data), 1e-8)
    assert len(contents(f"{bucket}/model")) <= 6


@pytest.mark.parametrize(("chunks", "fits_in_memory"), [((100, 8), False), ((40, 64), False), ((100, 8), True)])
def test_a_wide_fit_reads_each_chunk_once_or_at_most_four_times(chunks, fits_in_memory, bucket, s3_server, monkeypatch):
    monkeypatch.setattr("tsar_dask.pipeline.directions.MOST_TILED_SERIES", 10)
    monkeypatch.setattr("tsar_dask.pipeline.blocks.Blocks.is_small", lambda *_: fits_in_memory)
    monkeypatch.setattr("tsar_dask.data.marks.QUICK_LOOK", 1)
    dataset(planted(200, 64)).to_zarr(f"{bucket}/store", encoding={"value": {"chunks": chunks}})
    s3_server.requests.clear()
    tsar(f"{bucket}/store", 4, 2, rank=2)
    reads = Counter(path for _, path in s3_server.requests if "/value/c/" in path)
    assert len(reads) == 200 * 64 // (chunks[0] * chunks[1])
    reads[next(iter(reads))] -= 1  # the look for marks of gaps
    assert max(reads.values()) <= (1 if fits_in_memory else 4)


@pytest.mark.parametrize("fault", [(503, "ServiceUnavailable"), "drop"])
def test_passing_errors_are_retried(fault, store, s3_server, model, data):
    turns = itertools.count()
    s3_server.fault = lambda method, path: "/value/c/" in path and next(turns) < 2 and fault
    assert_same_forecast(tsar(store, 12, 6).predict(data), model.predict(data), 1e-8)
    assert next(turns) > 2


@pytest.mark.parametrize(("fault", "message"), [((403, "AccessDenied"), "refused"), ((404, "NoSuchBucket"), "bucket")])
def test_a_chunk_that_cannot_be_read_is_no_gap(fault, message, store, s3_server):
    s3_server.fault = lambda method, path: "/value/c/" in path and fault
    with pytest.raises(TsarError, match=message):
        tsar(store, 12, 6)


def test_a_missing_bucket(s3_server, model):
    for attempt in (lambda: tsar("s3://absent/store", 4, 2), lambda: model.save("s3://absent/model")):
        with pytest.raises(TsarError, match="bucket does not exist"):
            attempt()


@pytest.mark.parametrize(("url", "package", "extra"), [("gs://b/m", "gcsfs", "gcs"), ("az://b/m", "adlfs", "azure")])
def test_a_missing_extra(url, package, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(importlib.import_module("fsspec.registry")._registry, url[:2], raising=False)
    nowhere = {
        "gcs": {"token": "anon", "endpoint_url": "http://127.0.0.1:9"},
        "azure": {"connection_string": "AccountName=a;AccountKey=a2V5;BlobEndpoint=http://127.0.0.1:9/a"},
    }
    with pytest.raises(TsarError, match=rf"tsar-dask\[{extra}\]"):
        load_model(url, nowhere[extra])


def test_credentials_reach_no_log_no_error_and_no_model(store, bucket, s3_server, caplog):
    options = {"key": "the-key-id", "secret": "the-secret", "endpoint_url": s3_server.endpoint}
    with caplog.at_level(logging.INFO):
        model = tsar(store, 4, 2, storage_options=options)
        model.save(f"{bucket}/model", options)
        s3_server.fault = lambda method, path: (403, "Unknown the-key-id")
        with pytest.raises(TsarError) as refusal:
            load_model(f"{bucket}/model", options)
    s3_server.fault = None
    written = caplog.text + str(refusal.value) + str(contents(f"{bucket}/model"))
    assert "baselines" in caplog.text
    assert "the-secret" not in written
    assert "the-key-id" not in written
