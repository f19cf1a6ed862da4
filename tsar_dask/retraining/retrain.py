"""One run of a retraining job: read, fit, judge, publish."""

import json
import logging
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tsar_dask.data.grid import listed_times
from tsar_dask.data.location import Location, PathLike
from tsar_dask.data.output import check_table_output, write_tables
from tsar_dask.data.panel import Panel, as_text
from tsar_dask.data.parts import check_folder, names_a_folder
from tsar_dask.errors import TsarError
from tsar_dask.evaluation.backtest import error_table
from tsar_dask.evaluation.scoring import FORECASTERS
from tsar_dask.model.finite import NotFinite
from tsar_dask.model.inputs import Inputs
from tsar_dask.model.model import Model
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.saved.format2.effects import LinearEffects
from tsar_dask.model.saved.loading import request_of
from tsar_dask.model.saved.versions import Record, State
from tsar_dask.model.wanted import Wanted
from tsar_dask.operations.predict import Prediction
from tsar_dask.pipeline.cluster import ClientLike, connected
from tsar_dask.pipeline.engine import Engine, run
from tsar_dask.pipeline.fit import fit, open_for_fit
from tsar_dask.retraining.gate import Refusal, Verdict, check_feed, gate_rows, judge
from tsar_dask.retraining.job import Job, read_job
from tsar_dask.retraining.registry import FOLDERS, Registry
from tsar_dask.version import __version__
from tsar_dask.visuals.canvas import require_matplotlib
from tsar_dask.visuals.report import Backtest, page

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger("tsar_dask")


def retrain(job: PathLike, *, client: ClientLike = None) -> dict[str, Any]:
    """Run a job file, and return a summary whose "status" is published, kept, no_new_data, stale or empty.

    `client` takes the place of the job's cluster.
    """
    started, parsed = time.perf_counter(), read_job(job)
    if parsed.report:
        require_matplotlib()
    registry = Registry(Location.of(parsed.registry, parsed.storage_options))
    registry.refuse_foreign()
    if parsed.forecasts:
        inputs = [parsed.source, parsed.plan, job, *(f"{parsed.registry}/{folder}" for folder in FOLDERS)]
        check_table_output(output := Location.of(parsed.forecasts, parsed.storage_options), inputs)
        if names_a_folder(parsed.forecasts, output):
            check_folder(output)
    panel, reading = open_for_fit(parsed.source, parsed.model, parsed.read, parsed.storage_options)
    settings = parsed.model.for_panel(panel.grid, panel.rows)
    settings.check_against(panel.names)
    end = Inputs.of(panel).origin(None, settings.available(panel.names), settings.past) + 1
    with ExitStack() as stack:
        cluster = parsed.cluster
        place = (client, None, None) if client else (cluster.scheduler, cluster.workers, cluster.tls)
        # The cluster is started when it is first needed, and serves both the fit and the forecasts.
        opened = cache(lambda: stack.enter_context(connected(*place)))
        summary = _Run(parsed, registry, panel, reading, end, opened).until_settled()
        if (current := registry.state().current) is None:
            raise TsarError(f"No model was published, and the registry has none to fall back on. {summary['reason']}")
        if writes := parsed.forecasts and summary["status"] not in ("stale", "empty"):
            _write_forecasts(parsed, Model(registry.load()), panel, opened() if any(place) else None)
    summary |= {"current": current, "forecasts": str(Location.of(parsed.forecasts or "")) if writes else None}
    return summary | {"seconds": round(time.perf_counter() - started, 3)}


def _write_forecasts(job: Job, model: Model, panel: Panel, client: "Client | None") -> None:
    assert job.forecasts
    choices = job.model_dump(include={"h", "plan", "own_ends", "storage_options"})
    request, output = (
        request_of(model, panel, new_series=True, **choices),
        Location.of(job.forecasts, job.storage_options),
    )
    prediction = Prediction(request, Wanted.parse(job.levels, job.quantiles), job.ids, job.groups, client)
    if names_a_folder(job.forecasts, output):
        prediction.write_parts(output)
    else:
        write_tables(prediction.tables(), output)


@dataclass(frozen=True)
class _Run:
    job: Job
    registry: Registry
    panel: Panel
    reading: dict[str, Any]
    end: int  # rows from here on hold only values that are known ahead
    client: Callable[[], "Client | None"]

    def until_settled(self) -> dict[str, Any]:
        """If another run publishes first, start over against its version."""
        while (summary := self._attempt(self.registry.state())) is None:
            logger.info("The registry changed during this run; comparing with its new version")
        return {"version": None, "search": None, "errors": None, "loses_to_naive": None} | summary

    def _attempt(self, state: State) -> dict[str, Any] | None:
        current = self.registry.load(state.current) if state.current else None
        if refusal := self._reason_not_to_fit(state, current):
            return refusal._asdict()
        try:
            candidate, verdict, warm_runs = run(
                self.client(), lambda engine: self._best_candidate(engine, state, current)
            )
        except NotFinite as error:
            return Refusal("kept", f"The candidate is unusable. {error}")._asdict()
        outcome = {"search": "warm" if warm_runs else "full", "errors": verdict.errors}
        if verdict.refusal:
            return outcome | verdict.refusal._asdict()

        report, record = self._report(candidate, verdict), self._record(candidate, verdict, warm_runs)
        if (version := self.registry.add(candidate, report, record, state, self.job.keep)) is None:
            return None
        reason, (ours, naive) = f"Published version {version}.", (verdict.errors[name] for name in FORECASTERS[:2])
        if loses := ours is not None and naive is not None and ours > naive:
            reason += (
                f" It loses to seasonal naive on the latest rows: its scaled MSE is {ours:.3g}, against {naive:.3g}."
            )
        return outcome | {"status": "published", "reason": reason, "version": version, "loses_to_naive": loses}

    def _reason_not_to_fit(self, state: State, current: Parameters | None) -> Refusal | None:
        # The newest version counts, so that a rollback holds until there is new data.
        newest = state.versions[-1] if state.versions else None
        new_rows = self.end
        if newest and current:
            Inputs.lined_up(current, self.panel)
            new_rows = self.end - 1 - int(self.panel.grid.floor(listed_times([newest["data_end"]], self.panel.grid))[0])
        refusal = check_feed(self.panel, self.end, new_rows, self.job.gate, current, self.job.model.future)
        if refusal or not newest or new_rows > 0:
            return refusal
        if new_rows == 0 and any(newest[key] != value for key, value in self._inputs().items()):
            return None
        return Refusal("no_new_data", f"There is no new data since version {newest['version']}.")

    def _best_candidate(
        self, engine: Engine, state: State, current: Parameters | None
    ) -> tuple[Parameters, Verdict, int]:
        """Try a warm start if one is due, and a full search if it is not or fails the gate."""
        job, stop = self.job, self.end - gate_rows(self.job.gate, self.end, self.job.model.future)
        training = self.panel.between(min(self._first_row(stop), max(stop, 0)), max(stop, 0))

        def judged(warm: Parameters | None) -> tuple[Parameters, Verdict]:
            engine.stage_seconds.clear()
            candidate = fit(engine, training, job.model, self.reading, warm)
            return candidate, judge(engine, self.panel, self.end, candidate, current, job.gate, job.levels)

        warm_runs = 1 + (state.record(state.current) or {}).get("warm_runs", 0)
        chosen = {"past": job.model.past or current.settings.past} if current else {}
        same = (
            current
            and current.settings == job.model.model_copy(update=chosen)
            and not current.has_lost_combination
            and not isinstance(current.effects, LinearEffects)
            and as_text(current.names).equals(as_text(self.panel.names))
        )
        if same and warm_runs < job.full_search_every:
            with suppress(NotFinite):
                candidate, verdict = judged(current)
                if not verdict.refusal:
                    return candidate, verdict, warm_runs
            logger.info("The warm start did not pass the gate; searching in full")
        return *judged(None), 0

    def _first_row(self, stop: int) -> int:
        window = self.job.window or stop
        if isinstance(window, str):
            window = round(pd.Timedelta(window) / pd.Timedelta(days=self.panel.grid.step_days))
        return max(stop - window, 0)

    def _inputs(self) -> dict[str, Any]:
        """What calls for a new version when it changes, even without new rows."""
        settings = json.loads(self.job.model.model_dump_json(exclude_none=True), parse_constant=str)
        return {"series": len(self.panel.names), "settings": settings, "window": self.job.window}

    def _record(self, candidate: Parameters, verdict: Verdict, warm_runs: int) -> Record:
        grid = candidate.seasons.grid
        return {
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "package_version": __version__,
            "fitted_start": _text(grid.time(0)),
            "fitted_end": _text(grid.time(candidate.seasons.rows - 1)),
            "data_end": _text(self.panel.grid.time(self.end - 1)),
            **self._inputs(),
            "hyperparameters": candidate.tuning.chosen,
            "warm_runs": warm_runs,
            "search_error": candidate.tuning.held_out_error,
            "errors": verdict.errors,
            "stage_seconds": candidate.stage_seconds,
        }

    def _report(self, candidate: Parameters, verdict: Verdict) -> str | None:
        if not self.job.report:
            return None
        unmeasured = np.full(len(candidate.names), np.nan)  # the page shows no MASE
        table, model = error_table(verdict.sums, candidate, self.job.levels, unmeasured), Model(candidate)
        return page(model, self.panel, Backtest(model, table, verdict.origins))


def _text(time: object) -> str:
    return time.isoformat() if isinstance(time, pd.Timestamp) else str(time)
