"""URLs with queries, logins, brackets and accounts, of which no message shows the credentials."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest.mock import patch
from urllib.parse import unquote

import pytest
from panels import assert_same_panel, planted
from storage import read

from tsar_dask import TsarError, ingest
from tsar_dask.data.clouds import S3
from tsar_dask.data.location import Location
from tsar_dask.urls import public, without_credentials

DATA = planted(60, 3, gaps=0).rename_axis("time")
QUERY = "?expires=9&sig=ab%2FDUMMYSECRET%3D"


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    ingest(DATA, (folder := tmp_path_factory.mktemp("served")) / "store")

    class Signed(BaseHTTPRequestHandler):
        def do_GET(self):
            body = DATA.to_csv().encode() * (unquote(self.path) == unquote(f"/data.csv{QUERY}"))
            path, _, query = self.path.partition("?")
            if query == "sig=store" and (file := folder / path[1:]).is_file():
                body = file.read_bytes()
            self.send_response(200 if body else 404 if query == "sig=store" else 403)
            self.send_header("Content-Length", len(body))
            self.end_headers()
            self.wfile.write(body * (self.command == "GET"))

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Signed) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_signed_link_is_read(host, cli):
    assert_same_panel(read(f"http://{host}/data.csv{QUERY}"), DATA, 1e-12)
    assert_same_panel(read(f"http://{host}/store?sig=store"), DATA)
    assert cli("inspect", f"http://{host}/data.csv{QUERY}", "--storage-option", "anon=False").code == 0


@pytest.mark.parametrize(
    "url",
    [
        "http://{}/other.csv" + QUERY,
        "http://{}/other.csv?DUMMYSECRET",
        "http://DUMMYSECRET@{}/other.csv",
        "http://user:p@DUMMYSECRET@{}/other.csv",
        "simplecache::http://user:DUMMYSECRET@{}/other.csv",
    ],
)
def test_errors_hold_no_credentials(url, host, cli):
    said = cli("inspect", url.format(host))
    assert said.code == 1 and "other.csv" in said.err and "DUMMYSECRET" not in said.err
    assert "DUMMYSECRET" not in cli("versions", "registry", url.format(host)).err


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("https://user:pa/ss?word@host/a.csv", "https://host/a.csv"),
        ("https://host:8080/mail/a@b.csv?token=x", "https://host:8080/mail/a@b.csv"),
        ("s3://bucket/day-??.csv", "s3://bucket/day-??.csv"),
        ("abfss://data@plant.dfs.core.windows.net/in?sig=x", "abfss://data@plant.dfs.core.windows.net/in"),
    ],
)
def test_what_is_no_secret_stays(url, shown):
    assert public(url) == shown
    assert without_credentials(f"Cannot open '{url}', since it failed.") == f"Cannot open '{shown}', since it failed."


def test_a_prefix_with_brackets_is_no_pattern(bucket, cli, model, tmp_path):
    ingest(DATA, f"{bucket}/site1/a.zarr")
    neighbour = Location.of(f"{bucket}/site1").files()
    ingest(DATA, store := f"{bucket}/site[1]/a.zarr")
    assert_same_panel(read(store), DATA)
    assert not Location.of(f"{store}/.tsar/changes").files()
    for name, rows in {"early": DATA[:30], "late": DATA[30:]}.items():
        Location.of(f"{bucket}/site[1]/{name}.csv").write(rows.to_csv().encode())
    assert_same_panel(read(f"{bucket}/site[1]/*.csv"), DATA, 1e-12)
    model.save(tmp_path / "model")
    planted().to_csv(tmp_path / "data.csv")
    assert cli("predict", tmp_path / "model", tmp_path / "data.csv", "-o", f"{bucket}/site[1]/out/").code == 0
    assert Location.of(f"{bucket}/site[1]/out").children() == ["_SUCCESS", "part-000000000.parquet"]
    assert Location.of(f"{bucket}/site1").files() == neighbour


def test_what_a_glob_finds_keeps_its_account():
    options = {"account_host": "127.0.0.1:9", "sas_token": "sig=dummy"}
    pattern = Location.of("abfss://data@plant.dfs.core.windows.net/in/*.csv", options)
    with patch.object(pattern.fs, "glob", return_value=["data/in/a.csv"]):
        assert list(map(str, pattern.glob())) == ["abfss://data@plant.dfs.core.windows.net/in/a.csv"]


@pytest.mark.parametrize("options", [{"endpont_url": "x"}, {"colour": "x"}, {"client_kwargs": {"colour": "x"}}])
def test_a_mistyped_storage_option_is_named(options, bucket):
    with pytest.raises(TsarError, match=r"no storage option '(endpont_url'. Did you mean 'endpoint_url|colour)"):
        ingest(DATA, f"{bucket}/store", storage_options=options)


@pytest.mark.parametrize("header", ["HTTP_IF_MATCH", "HTTP_IF_NONE_MATCH"])
def test_a_server_that_ignores_a_condition_gets_no_store(header, bucket, s3_server, monkeypatch):
    serve = s3_server.application
    monkeypatch.setattr(
        s3_server, "application", lambda environ, start: (environ.pop(header, 0), serve(environ, start))[1]
    )
    with pytest.raises(TsarError, match="condition did not hold"):
        ingest(DATA, f"{bucket}/store")
    assert not Location.of(bucket).files()


def test_a_large_object_is_replaced_in_parts_and_only_if_unchanged(disk_or_s3, monkeypatch):
    monkeypatch.setattr(S3, "parts_from", 5 << 20)
    monkeypatch.setattr(S3, "most_in_a_request", 5 << 20)
    (file := Location.of(f"{disk_or_s3}/large")).write(b"first")
    old, content = file.version(), bytes(range(256)) * 25_000
    assert file.swap(content, old) and file.read() == content
    assert file.is_local or not file.swap(content[::-1], old)
