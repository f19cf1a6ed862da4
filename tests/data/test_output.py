import pandas as pd
import pyarrow as pa
import pytest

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
        lambda: impute(model, data, "filled.csv"),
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
