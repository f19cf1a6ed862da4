"""What differs between the clouds, against a real server of each."""

import datetime
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from clouds import AZURE_ACCOUNT, AZURE_KEY, CLOUDS
from panels import (
    assert_same_panel,
    dataset,
    finite,
    stored_frame,
)
from processes import TSAR_DASK
from storage import read

from tsar_dask import TsarError, TsarWarning, impute, ingest, load_model
from tsar_dask.data.location import Location


def test_of_writers_who_read_the_same_version_one_alone_succeeds(cloud):
    file = Location.of(f"{cloud}/file")
    for turn in range(4):
        version, contents = file.version(), [f"{turn} {writer}".encode() for writer in range(6)]
        with ThreadPoolExecutor(6) as pool:
            won = list(pool.map(file.swap, contents, [version] * 6))
        assert [content for content, told in zip(contents, won, strict=True) if told] == [file.read()]


@pytest.mark.parametrize("cloud", CLOUDS[:1], indirect=True)
def test_an_upload_whose_body_is_lost_changes_nothing(cloud, monkeypatch):
    file = Location.of(f"{cloud}/file")
    file.write(b"old")
    send = file.fs.pipe_file
    monkeypatch.setattr("tsar_dask.data.location.PAUSES", [0])
    monkeypatch.setattr(file.fs, "pipe_file", lambda path, _, **options: send(path, b"", **options))
    with pytest.raises(TsarError):
        file.write(b"new")
    assert file.read() == b"old"


def test_a_sharded_store_is_read(cloud, data, tmp_path):
    dataset(data).to_zarr(tmp_path, encoding={"value": {"chunks": (100, 1), "shards": (600, 5)}})
    for key in Location.of(tmp_path).files():
        Location.of(f"{cloud}/store/{key}").write((tmp_path / key).read_bytes())
    assert_same_panel(read(f"{cloud}/store"), data)


def test_a_command_ends_without_a_word_from_the_libraries(cloud, data, tmp_path):
    ingest(data.iloc[:500], f"{cloud}/store")
    data.to_parquet(tmp_path / "data.parquet")
    command = [TSAR_DASK, "--quiet", "ingest", tmp_path / "data.parquet", f"{cloud}/store", "--append"]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (finished.returncode, finished.stderr) == (0, "")


def test_impute_writes_a_new_store(cloud, model, data):
    impute(model, data, f"{cloud}/filled")
    filled = stored_frame(f"{cloud}/filled")
    assert finite(filled).shape == data.shape
    assert_same_panel(filled.where(data.notna()), data)


@pytest.mark.xdist_group("azurite")
def test_on_azure_a_refused_delete_is_a_warning(azurite, model):
    from azure.storage.blob import generate_container_sas

    expiry = datetime.datetime.now(datetime.UTC) + datetime.timedelta(hours=1)
    token = generate_container_sas(AZURE_ACCOUNT, "tests", account_key=AZURE_KEY, permission="racwl", expiry=expiry)
    endpoint = azurite[1]["connection_string"].split(";")[-2]
    options = {"connection_string": f"{endpoint};SharedAccessSignature={token}"}
    model.save("az://tests/undeletable", options)
    with pytest.warns(TsarWarning, match="Cannot delete.*Access was refused"):
        model.save("az://tests/undeletable", options)
    assert load_model("az://tests/undeletable", options).past == model.past


def test_a_google_server_that_says_nothing_is_given_up_on(monkeypatch):
    monkeypatch.setattr("tsar_dask.data.clouds.REQUEST_SECONDS", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        options = {"token": "anon", "endpoint_url": f"http://127.0.0.1:{silent.getsockname()[1]}", "project": "tests"}
        with pytest.raises(TsarError, match="can be reached"):
            Location.of("gs://tests/file", options).read()
