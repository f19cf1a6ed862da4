"""From a feed to a new version: inspect, fit, judge, publish."""

import json
import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

import pandas as pd

from tsar_dask.data.grid import as_written
from tsar_dask.data.panel import Panel
from tsar_dask.evaluation.backtest import of_targets
from tsar_dask.model.finite import NotFinite
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.model import Model
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.saved.versions import Record, State
from tsar_dask.monitoring.feed import Feed, inspect
from tsar_dask.monitoring.set_aside import SetAside, row_at
from tsar_dask.pipeline.engine import Engine, run
from tsar_dask.pipeline.fit import can_lend, fit
from tsar_dask.retraining.gate import Refusal, Verdict, check_feed, gate_rows, judge
from tsar_dask.retraining.job import Job
from tsar_dask.retraining.registry import Registry
from tsar_dask.version import __version__
from tsar_dask.visuals.canvas import require_matplotlib
from tsar_dask.visuals.live import live_record
from tsar_dask.visuals.report import Backtest, Extras, page

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger("tsar_dask")

GAPS = "The rows from {start} to {end} count as gaps until they are corrected: {reason}."


@dataclass(frozen=True)
class Versioning:
    job: Job
    registry: Registry
    panel: Panel
    reading: dict[str, Any]
    end: int  # rows from here on hold only values that are known ahead
    blank_rows: int  # that are dated but empty, from there on
    accept: bool
    client: Callable[[], "Client | None"]
    optional: Callable[[str], AbstractContextManager[None]]  # notes a failure, and goes on

    def until_settled(self) -> tuple[dict[str, Any], Feed]:
        """If another run publishes first, start over against its version."""
        while True:
            state = self.registry.state()
            current = self.registry.load(state.current) if state.current else None
            summary, feed = self._inspected(state, current)
            if summary is not None:
                return summary, feed
            logger.info("The registry changed during this run; comparing with its new version")

    def _inspected(self, state: State, current: Parameters | None) -> tuple[dict[str, Any] | None, Feed]:
        # The newest version counts, so that a rollback holds until there is new data.
        newest, new_rows = state.versions[-1] if state.versions else None, self.end
        if newest and current:
            Inputs.lined_up(current, self.panel)
            new_rows = self.end - 1 - row_at(newest["data_end"], self.panel)
        # A feed may always end in empty rows, as for tomorrow. Only further ones are a lack of readings.
        lacking = max(self.blank_rows - newest.get("blank_rows", 0), 0) if newest else 0
        if refusal := check_feed(
            self.panel, self.end + lacking, new_rows + lacking, self.job.gate, current, self.job.model.future
        ):
            return refusal._asdict(), Feed(SetAside.unchanged(state, self.panel))
        feed = inspect(self.panel, self.end, state, current)
        if feed.ongoing and not self.accept:
            return self._suspicion(feed.ongoing)._asdict(), feed
        feed = feed.resumed(self.panel, self.end) if self.accept else feed
        is_accepted, feed = feed.ongoing is not None, feed.accepted()
        is_changed = newest and new_rows == 0 and any(newest[key] != value for key, value in self._inputs().items())
        if newest and new_rows <= 0 and not (is_changed or is_accepted):
            return Refusal("no_new_data", f"There is no new data since version {newest['version']}.")._asdict(), feed
        summary = self._attempt(state, None if is_accepted else current, feed)
        remarks = [
            GAPS.format(**each.outline(self.panel)) for each in feed.set_aside if each.rows.stop > self.end - new_rows
        ]
        if self.accept:
            remarks.append("The change in the feed was accepted." if is_accepted else "There was no change to accept.")
        return summary and summary | {"reason": " ".join([summary["reason"], *remarks])}, feed

    def _suspicion(self, stretch: SetAside) -> Refusal:
        return Refusal(
            "suspect",
            f"The feed contradicts the current model. From {self.panel.grid.time(stretch.rows.start)} on, "
            f"{stretch.reason}. Nothing was published or forecast. Correct those rows, as with `tsar-dask ingest "
            "--append --overwrite`; or if the change is real, run once with --accept (in Python, accept=True).",
        )

    def _attempt(self, state: State, current: Parameters | None, feed: Feed) -> dict[str, Any] | None:
        """A candidate has to do as well as `current`, if that is given."""
        panel = feed.panel(self.panel)
        try:
            candidate, verdict, warm_runs = run(
                self.client(), lambda engine: self._best_candidate(engine, panel, state, current)
            )
        except NotFinite as error:
            return Refusal("kept", f"The candidate is unusable. {error}")._asdict()
        outcome: dict[str, Any] = {"search": "warm" if warm_runs else "full", "errors": verdict.errors}
        if verdict.refusal:
            return outcome | verdict.refusal._asdict()

        record = self._record(candidate, verdict, warm_runs) | feed.record(self.panel, self.end)
        folder, report = Registry.new_folder(), None
        with self.optional("The report could not be made"):
            report = self.registry.add_report(folder, self._page(candidate, verdict, feed)) if self.job.report else None
        if (version := self.registry.add(candidate, folder, record | {"report": report}, state, self.job.keep)) is None:
            return None
        reason = f"Published version {version}."
        ours, naive = verdict.errors["tsar"], verdict.errors["seasonal_naive"]
        loses = ours is not None and naive is not None and ours > naive
        if loses:
            reason += (
                f" It loses to seasonal naive on the latest rows: its scaled MSE is {ours:.3g}, against {naive:.3g}."
            )
        outcome |= {"report": report and str(self.registry.location / report)}
        return outcome | {"status": "published", "reason": reason, "version": version, "loses_to_naive": loses}

    def _best_candidate(
        self, engine: Engine, panel: Panel, state: State, current: Parameters | None
    ) -> tuple[Parameters, Verdict, int]:
        """Try a warm start if one is due, and a full search if it is not or fails the gate."""
        job, stop = self.job, self.end - gate_rows(self.job.gate, self.end, self.job.model.future)
        training = panel.between(min(self._first_row(stop), max(stop, 0)), max(stop, 0))

        def judged(warm: Parameters | None) -> tuple[Parameters, Verdict]:
            engine.stage_seconds.clear()
            candidate = fit(engine, training, job.model, self.reading, warm)
            return candidate, judge(engine, panel, self.end, candidate, current, job.gate, job.levels)

        warm_runs = 1 + (state.record(state.current) or {}).get("warm_runs", 0)
        chosen = {"past": job.model.past or current.settings.past} if current else {}
        same = (
            current and current.settings == job.model.model_copy(update=chosen) and can_lend(current, self.panel.names)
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
            "fitted_start": as_written(grid.time(0)),
            "fitted_end": as_written(grid.time(candidate.seasons.rows - 1)),
            "data_end": as_written(self.panel.grid.time(self.end - 1)),
            "blank_rows": self.blank_rows,
            **self._inputs(),
            "hyperparameters": candidate.tuning.chosen,
            "warm_runs": warm_runs,
            "search_error": candidate.tuning.held_out_error,
            "errors": verdict.errors,
            "stage_seconds": candidate.stage_seconds,
        }

    def _page(self, candidate: Parameters, verdict: Verdict, feed: Feed) -> str:
        require_matplotlib()
        model, panel, job = Model(candidate), feed.panel(self.panel), self.job
        live = None
        with self.optional("The kept forecasts could not be scored"):
            live = live_record(self.registry.location, panel, self.client())
        extras = Extras(live, job.groups, job.plan, job.storage_options, self.registry.location, feed.stretches)
        return page(
            model, panel, Backtest(model, of_targets(verdict.sums, candidate), verdict.origins), extras, self.client()
        )
