"""One run of a job from start to end, and its outcome, which tells all that happened."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache, partial
from typing import Any

from tsar_dask.data.location import Location, PathLike
from tsar_dask.errors import TsarError
from tsar_dask.model.forecasting.horizons import check_horizon
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.monitoring.archive import Archive
from tsar_dask.monitoring.feed import unfollowed
from tsar_dask.monitoring.open_incidents import open_incidents
from tsar_dask.monitoring.set_aside import note_unpublished, row_at
from tsar_dask.pipeline.cluster import ClientLike, connected
from tsar_dask.pipeline.engine import run
from tsar_dask.pipeline.fit import open_for_fit
from tsar_dask.retraining.alerts import alerts, first_live_row, live_figures
from tsar_dask.retraining.forecasts import check_outputs, take_turn, write_forecasts
from tsar_dask.retraining.job import Job, read_job
from tsar_dask.retraining.metrics import prometheus_text
from tsar_dask.retraining.registry import Registry
from tsar_dask.retraining.versioning import Versioning
from tsar_dask.urls import without_credentials

logger = logging.getLogger("tsar_dask")

BAD_FEEDS = ("stale", "empty", "suspect")


def retrain(job: PathLike, *, accept: bool = False, client: ClientLike = None) -> dict[str, Any]:
    """Run a job file, and return a summary whose "status" is published, kept, no_new_data, stale, empty or suspect.

    Args:
        accept: take a feed that contradicts the current model as real, and publish a version that is fitted on it.
        client: takes the place of the job's cluster.
    """
    this = Run(job, accept)
    this.complete(lambda: nullcontext(client))
    return this.outcome


class Run:
    """Its `outcome` holds what has been done, also after an error."""

    def __init__(self, file: PathLike, accept: bool) -> None:
        self.file, self.accept, self.started = file, accept, time.perf_counter()
        self._checked: Job | None = None  # once its outputs are known to replace no input
        unknown = ("version", "current", "search", "errors", "loses_to_naive", "forecasts", "report", "live", "seconds")
        self.outcome: dict[str, Any] = {"status": "error", "reason": "", **dict.fromkeys(unknown)}
        self.outcome |= {"incidents": None, "set_aside": [], "alerts": [], "problems": []}

    def complete(self, open_client: Callable[[], AbstractContextManager[ClientLike]]) -> None:
        """A client is opened only once the job is known to be sound."""
        try:
            check_outputs(job := read_job(self.file), self.file)
            self._checked = job
            with ExitStack() as stack:
                self._work(job, stack.enter_context(open_client()), stack)
        except BaseException as error:
            done, cause = (
                self.outcome["reason"],
                without_credentials(str(error)) or f"The run ended in {type(error).__name__}.",
            )
            self.outcome |= {"status": "error", "reason": f"{done} Then the run failed. {cause}" if done else cause}
            if done and isinstance(error, TsarError):
                raise TsarError(self.outcome["reason"]) from None
            raise
        finally:
            self._conclude()

    def _work(self, job: Job, client: ClientLike, stack: ExitStack) -> None:
        registry = Registry(Location.of(job.registry, job.storage_options))
        registry.refuse_foreign()
        self.outcome["current"] = registry.state().current
        turn = take_turn(job, registry)
        panel, model, reading = open_for_fit(job.source, job.model, job.read, job.storage_options)
        job = job.model_copy(update={"model": model})
        settings = job.model.for_panel(panel.grid, panel.rows)
        settings.check_against(panel.names)
        check_horizon(job.h or 0, settings.future)
        if (job.gate.rows or 0) >= panel.rows:
            raise TsarError(
                f"gate.rows cannot be {job.gate.rows:,} with {panel.rows:,} rows. Lower it, or leave it out."
            )
        dated = Inputs.of(panel).origin(None, settings.available(panel.names), settings.past) + 1
        end = dated if (last := panel.last_reading(dated)) is None else last + 1
        place = (client, None, None) if client else (job.cluster.scheduler, job.cluster.workers, job.cluster.tls)
        # The cluster is started when it is first needed, and serves all the steps.
        opened = cache(lambda: stack.enter_context(connected(*place)))
        versioning = Versioning(job, registry, panel, reading, end, dated - end, self.accept, opened, self._optional)
        seen = row_at(state.versions[-1]["data_end"], panel) + 1 if (state := registry.state()).versions else end
        summary, feed = versioning.until_settled()
        if (current := registry.state().current) is None:
            raise TsarError(f"No model was published, and the registry has none to fall back on. {summary['reason']}")
        self.outcome |= summary | {"current": current, "set_aside": [each.outline(panel) for each in feed.stretches]}
        with self._optional("The rows that are set aside could not be recorded"):
            note_unpublished(registry, feed.stretches, panel)
        sound = feed.panel(panel)
        if job.keep_forecasts:
            with self._optional("The kept forecasts could not be scored"):
                first = first_live_row(archive := Archive(registry.location), sound, end, job)
                self.outcome["live"] = run(opened(), lambda engine: live_figures(engine, archive, sound, first))
        with self._optional("The series could not be checked for incidents"):
            given = (registry.location, registry.load(current), sound, feed, seen, end)
            self.outcome["incidents"] = run(opened(), lambda engine: open_incidents(engine, *given))
        self.outcome["alerts"] = alerts(self.outcome["live"], self.outcome["incidents"], job.alerts)
        with self._optional("It could not be checked whether the model follows the accepted change"):
            if message := unfollowed(sound, end, feed.since, lambda: registry.load(current)):
                self.outcome["alerts"].append({"alert": "unfollowed", "message": message})
        if (job.forecasts or job.keep_forecasts) and summary["status"] not in BAD_FEEDS:
            on_cluster = opened() if any(place) else None
            write_forecasts(job, registry, current, sound, on_cluster, turn, partial(self._note_forecasts, job))

    def _note_forecasts(self, job: Job, are_published: bool) -> None:
        if are_published:
            self.outcome["forecasts"] = job.forecasts and str(Location.of(job.forecasts))
        else:
            self.outcome["reason"] += " Another run has published forecasts from later data, which stay."

    @contextmanager
    def _optional(self, failure: str) -> Iterator[None]:
        """Let no fault in a side task stop a model or its forecasts."""
        try:
            yield
        except Exception as error:
            is_explained = isinstance(error, TsarError)
            logger.debug(failure, exc_info=True)
            problem = f"{failure}. {error}" if is_explained else f"{failure}, for an unexpected {error!r}."
            problem = without_credentials(problem)
            if problem not in self.outcome["problems"]:
                self.outcome["problems"].append(problem)

    def _conclude(self) -> None:
        outcome, job = self.outcome, self._checked
        outcome["seconds"] = round(time.perf_counter() - self.started, 3)
        if job and job.metrics:
            with self._optional("The metrics could not be written"):
                text = prometheus_text(outcome, str(Location.of(job.registry)))
                Location.of(job.metrics, job.storage_options).write_output(text)
        outcome["reason"] = " ".join([outcome["reason"], *outcome["problems"]])
        for alert in outcome["alerts"]:
            logger.warning("Alert: %s", alert["message"])
