import io
import os
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pyarrow as pa
import pytest
from processes import TSAR_DASK

from tsar_dask import TsarError, correlate, impute, ingest, report, retrain


@pytest.fixture
def folder(model, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("model")
    (tmp_path / "feed").mkdir()
    data.to_csv("feed/data.csv")
    return tmp_path


@pytest.mark.parametrize(
    ("name", "read"),
    [
        *((f"f.csv.{ending}", pd.read_csv) for ending in ("gz", "bz2", "xz", "zip")),
        ("f.csv.zst", lambda name: pd.read_csv(pa.input_stream(name))),
        ("f.TSV.gz", lambda name: pd.read_csv(name, sep="\t")),
        ("f.json", pd.read_json),
        ("f.jsonl", lambda name: pd.read_json(name, lines=True)),
        ("f.feather", pd.read_feather),
        ("forecast.2024", pd.read_csv),
    ],
)
def test_the_format_is_the_one_that_the_name_says(name, read, folder, cli, model, data):
    assert cli("predict", "model", "feed", "-o", name).code == 0
    assert read(name)["tsar"].to_numpy() == pytest.approx(model.forecast(data)["tsar"].to_numpy(), rel=1e-12)


def test_a_name_that_promises_another_format_is_refused(folder, cli, model, data):
    for name in ("f.zarr", "f.nc", "f.xls", "f.tar.gz"):
        assert "cannot be written as" in cli("predict", "model", "feed", "-o", name).err
    assert "its name denies" in cli("fit", "feed", "--past=2", "--future=2", "-o", "m.json").err
    for attempt in (
        lambda: impute(model, data, "filled.nc"),
        lambda: ingest(data, "store.parquet"),
        lambda: correlate(data, "lags.nc", 1),
        lambda: report(model, data, "report.pdf"),
    ):
        with pytest.raises(TsarError, match="its name denies"):
            attempt()
    assert sorted(path.name for path in folder.iterdir()) == ["feed", "model"]


def test_no_input_is_written_over(folder, cli):
    (folder / "link").symlink_to("feed")
    (folder / "feed/data.csv").rename(folder / "feed/data")
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    for source, output in [("feed/data", "./feed/data"), ("feed", "link/data"), ("feed/d*", "feed/data")]:
        for command in (["predict", "model"], ["explain", "model"], ["report", "model"], ["backtest"]):
            assert "is an input" in cli(*command, source, "-o", output).err
    assert "is an input" in cli("inspect", "model", "--table=series", "-o", "model/zarr.json").err
    (job := folder / "job").write_text('source="feed"\nregistry="r"\nforecasts="feed/data"\nmodel={past=2, future=2}')
    with pytest.raises(TsarError, match="is an input"):
        retrain(job)
    assert all(path.read_bytes() == content for path, content in before.items())


@pytest.mark.parametrize(("command", "name", "start"), [("predict", "f.csv", "unique_id"), ("report", "r.html", "<!")])
def test_a_link_is_followed_and_a_file_keeps_its_mode(command, name, start, folder, cli):
    (folder / name).symlink_to(real := folder / "real")
    for mode in (None, 0o640):  # first while the link leads nowhere
        if mode:
            real.write_text("old")
            real.chmod(mode)
        assert cli(command, "model", "feed", "-o", name).code == 0
        assert (folder / name).is_symlink() and real.read_text().startswith(start)
    assert stat.S_IMODE(real.stat().st_mode) == 0o640


@pytest.mark.parametrize(("name", "read"), [("pipe", pd.read_csv), ("pipe.parquet", pd.read_parquet)])
def test_a_pipe_is_written_into(name, read, folder, cli, model, data):
    os.mkfifo(pipe := folder / name)
    with ThreadPoolExecutor() as pool:
        received = pool.submit(pipe.read_bytes)
        assert cli("predict", "model", "feed", "-o", name).code == 0
    assert pipe.is_fifo()
    assert read(io.BytesIO(received.result()))["tsar"].tolist() == pytest.approx(model.forecast(data)["tsar"].tolist())


def test_the_folder_above_a_link_is_that_above_its_target(folder, cli):
    (folder / "deep/target").mkdir(parents=True)
    (folder / "link").symlink_to("deep/target")
    assert cli("predict", "model", "feed", "-o", "link/../up.csv").code == 0
    assert ((folder / "deep/up.csv").exists(), (folder / "up.csv").exists()) == (True, False)


def test_links_that_lead_in_a_circle(folder, cli):
    (folder / "one.csv").symlink_to("other.csv")
    (folder / "other.csv").symlink_to("one.csv")
    assert "lead in a circle" in cli("predict", "model", "feed", "-o", "one.csv").err


def test_a_file_that_is_open_as_the_standard_output_is_not_replaced(folder):
    with (folder / "out").open("w+") as file:
        subprocess.run([TSAR_DASK, "predict", "model", "feed", "-o", "/dev/fd/1"], stdout=file, check=True)
        assert file.read().startswith("unique_id")
