import re
from html import escape
from html.parser import HTMLParser

import numpy as np
import pytest
from jobs import Nightly
from panels import FIXED, assert_close, long_form, overall, planted

from tsar_dask import TsarError, backtest, monitor, plot, report, retrain, tsar, versions
from tsar_dask.model.saved.loading import parameters_of

HOSTILE = ["<script>alert(1)</script>", '"><img src=x>', r"$\frac$ {{ 7 * 7 }}"]


def tags(page):
    found, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: found.append((tag, dict(attributes)))
    parser.feed(page)
    return found


def test_the_page_opens_with_the_verdict_stands_alone_and_keeps_names_as_text(tmp_path):
    data = planted(series=3).set_axis(HOSTILE, axis=1)
    model = tsar(data.iloc[:450], 12, 6)
    report(model, data, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    table = backtest(data, model=model, origins=30)
    gain = 1 - overall(table, "tsar", "mae") / overall(table, "seasonal_naive", "mae")
    headline = " ".join(re.search(r"<h1.*?>(.*?)</h1>", page, re.DOTALL)[1].split())
    assert headline == f"The model beats seasonal naive: its error is {gain:.0%} lower"
    assert escape(HOSTILE[0]) in page
    assert "{{ 7 * 7 }}" in page
    assert not {"script", "link"} & {tag for tag, _ in tags(page) + tags(model._repr_html_())}
    sources = [attributes["src"] for _, attributes in tags(page) if "src" in attributes]
    assert len(sources) == 8
    assert all(source.startswith("data:image/png") for source in sources)


def test_a_model_that_loses_on_rows_that_it_has_seen_is_refitted_and_said_to_lose(cli, tmp_path):
    data = planted(series=2)
    data += 20 * np.sin(2 * np.pi * 7 * np.arange(600)[:, None] / 24)
    data.to_csv(tmp_path / "data.csv")
    tsar(data, 1, 6, **FIXED | {"rank": 0}).save(tmp_path / "model")
    assert cli("report", tmp_path / "model", tmp_path / "data.csv", "-o", tmp_path / "report.html").code == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "does not beat seasonal naive" in page
    assert "first four fifths" in page


def test_pictures_are_out_of_sample_and_a_verdict_on_few_origins_is_softened(tmp_path, monkeypatch):
    data, drawn, draw = planted(60, 3, freq="MS"), [], plot.forecast

    def spy(model, *arguments, prediction_time):
        drawn.append(parameters_of(model).seasons.rows - 1 <= data.index.get_loc(prediction_time))
        return draw(model, *arguments, prediction_time=prediction_time)

    monkeypatch.setattr(plot, "forecast", spy)
    report(tsar(data, future=12), data, tmp_path / "report.html")
    page = " ".join((tmp_path / "report.html").read_text(encoding="utf-8").split())
    assert drawn == [True, True]
    assert "This rests on 1 origin of 12 steps, at 2027-12-01" in page
    assert "model beats" not in page
    assert page.index("total&#39;s forecast") < page.index("Worst series") < page.index("For specialists")


def test_retraining_writes_a_report_for_each_version(tmp_path):
    planted(120, 2, freq="MS").to_csv(tmp_path / "data.csv")
    (tmp_path / "job.toml").write_text(
        'source = "data.csv"\nregistry = "r"\nreport = true\nmodel = {past = 6, future = 3}'
    )
    retrain(tmp_path / "job.toml")
    assert "seasonal naive" in (tmp_path / "r" / versions(tmp_path / "r")["report"].item()).read_text(encoding="utf-8")


def text_of(model, data, folder, **options):
    report(model, data, folder / "report.html", **options)
    body = (folder / "report.html").read_text(encoding="utf-8").partition("<body>")[2]
    return " ".join(re.sub(r"<[^>]*>", " ", body).split())


def test_the_page_gives_wape_and_bias_in_all_and_by_group(model, tmp_path):
    data = planted(800)
    text = text_of(model, data, tmp_path, groups={"north": ["s0", "s1"], "south": ["s2"]})
    ours = backtest(data, model=model, origins=30).query("model == 'tsar'")
    for start, rows in (("That is", ours), ("north 2", ours.query("unique_id in ['s0', 's1']"))):
        volume = rows["volume"] @ rows["count"]
        wape, bias = (rows[name] @ rows["count"] / volume for name in ("mae", "mean_error"))
        assert re.search(f"{start} {wape:.1%} .{{1,60}}{re.escape(f'{bias:+.1%}'.replace('-', '−'))}", text)


def test_all_times_are_in_the_zone_that_the_page_names(tmp_path):
    data = planted(series=2, tz="UTC")
    text = text_of(tsar(data.iloc[:450], 12, 6, timezone="Asia/Tokyo", **FIXED), data, tmp_path)
    local = data.index.tz_convert("Asia/Tokyo").strftime("%Y-%m-%d %H:%M")
    assert "Times are in Asia/Tokyo." in text
    assert all(
        f"{start} {local[row]}" in text
        for start, row in (("steps, from", 449), ("1 hour,", 0), ("since", 600 - 14 * 24))
    )


def test_an_incident_of_years_ago_is_not_recent(tmp_path):
    data = planted(400, 3, gaps=0, freq="W")
    data.iloc[[330, -1], [0, 1]] += np.diag([40, 40])
    text = text_of(tsar(data.iloc[:300], 8, 4, rank=1), data, tmp_path).partition("Incidents")[2]
    assert f"s1 spike {data.index[-1]:%Y-%m-%d}" in text
    assert f"{data.index[330]:%Y-%m-%d}" not in text


def test_a_forecast_that_cannot_be_made_is_explained_in_the_readers_words(tmp_path):
    table = long_form(planted(series=2)).assign(price=np.arange(1200) % 7)
    text = text_of(tsar(table, 12, 6, covariates=["price"], **FIXED), table, tmp_path)
    assert "It cannot be made from this data, which needs values of price for the next 6 steps." in text
    assert "--plan" not in text


def test_plots_draw_the_models_own_numbers(model, data):
    lines = {line.get_label(): line.get_ydata() for line in plot.forecast(model, data, "s1").axes[0].lines}
    assert_close(lines["forecast"], model.predict(data)["s1"].iloc[-6:])
    assert plot.kernel(model, ["s0", "s1"]).axes[0].images[0].get_array().shape == (36, 36)
    assert len(plot.directions(model).axes[0].patches) == model.rank
    assert plot.search(model).axes[0].lines[0].get_ydata()[-1] == model.trace["score"].min()
    with pytest.raises(TsarError, match="unknown series"):
        plot.baseline(model, "nobody")


def test_a_silent_meter_is_named_and_is_not_the_typical_one(tmp_path):
    data = planted(series=2, gaps=0)
    model = tsar(data.iloc[:450], 12, 6, **FIXED)
    for dead, live in (("s0", "s1"), ("s1", "s0")):
        text = text_of(model, data.assign(**{dead: data[dead].iloc[:520]}), tmp_path)
        assert f"Data quality Silent now: 1 series ({dead})" in text
        assert "1 incident is open" in text
        assert f"The baseline of {live}" in text or f"A typical series: {live}" in text
        assert f"A typical series: {dead}" not in text


def test_an_error_that_one_broken_meter_makes_is_told_apart(tmp_path):
    data = planted(series=5, gaps=0)
    model = tsar(data.iloc[:450], 12, 6, **FIXED | {"rank": 0})
    assert "with incidents" not in text_of(model, data, tmp_path)
    data.iloc[520:, 0] *= 1000
    table = backtest(data, model=model, origins=30, by=["series"]).query("unique_id != 's0' and model == 'tsar'")
    assert f"from 1 series with incidents. On the others, it missed by {table['mae'].mean():.3g}," in text_of(
        model, data, tmp_path
    )


def test_the_headline_is_that_of_the_published_forecasts(tmp_path):
    job = Nightly(tmp_path, planted(24 * 40, 3), 24 * 33, "keep_forecasts = 9", "future = 24\nrank = 0")
    job.run()
    for _ in range(5):
        job.night()
    ours, naive = monitor(job.registry, job.store)["wape"]
    text = text_of(job.registry, job.store, tmp_path)
    assert text.startswith(f"The published forecasts beat seasonal naive: their error is {1 - ours / naive:.0%} lower")
