"""The job file that describes a retraining."""

import os
import tomllib
from typing import Any, Self

import pandas as pd
from pydantic import Field, field_validator, model_validator

from tsar_dask.data.location import Location, PathLike
from tsar_dask.data.options import Options, ReadOptions
from tsar_dask.errors import TsarError
from tsar_dask.model.answers.query import Query
from tsar_dask.model.answers.wanted import Wanted, checked_levels
from tsar_dask.model.settings import Amount, Positive, Settings, Share
from tsar_dask.pipeline.cluster import Tls, refuse_contradictions


def _checked_duration(value: Any) -> Any:
    try:
        valid = not isinstance(value, str) or (not value.isdigit() and pd.Timedelta(value) > pd.Timedelta(0))
    except ValueError:
        valid = False
    if not valid:
        raise TsarError(f"{value!r} is not a length of time. Write it like 36h or 365D.")
    return value


class Cluster(Options):
    scheduler: str | None = None
    workers: Positive | None = None
    tls: Tls | None = None

    @model_validator(mode="after")
    def _is_one_cluster(self) -> Self:
        refuse_contradictions(self.scheduler, self.workers, self.tls)
        return self


class Gate(Options):
    tolerance: Amount = 0.05
    rows: Positive | None = None
    min_observed: Share = 0.5
    max_age: str | None = None

    _is_duration = field_validator("max_age")(_checked_duration)


class Alerts(Options):
    rows: Positive | None = None
    min_count: Positive = 100
    max_wape: Amount | None = None
    max_ratio_to_naive: Amount = 1.2
    max_bias: Amount = 0.1
    max_coverage_gap: Share = 0.2


class Job(Options):
    source: str | list[str]
    registry: str
    model: Settings
    window: Positive | str | None = None
    keep: Positive = 10
    full_search_every: Positive = 7
    forecasts: str | None = None
    keep_forecasts: Positive | str | None = None
    metrics: str | None = None
    levels: list[float] = Field(default=[80.0, 95.0])
    quantiles: list[float] = Field(default=[])
    h: Positive | None = None
    ids: list[str | int] | None = None
    groups: dict[str, list[str | int]] | str | list[str] | None = None
    all_levels: bool = False
    sum_over: Positive | str | None = None
    cumulative: bool = False
    plan: str | None = None
    own_ends: bool = False
    report: bool = False
    gate: Gate = Gate()
    alerts: Alerts = Alerts()
    cluster: Cluster = Cluster()
    read: ReadOptions = ReadOptions()
    storage_options: dict[str, Any] = Field(default={}, repr=False)

    _is_duration = field_validator("window", "keep_forecasts")(_checked_duration)
    _are_levels = field_validator("levels")(checked_levels)

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if self.query.all_levels and self.model.hierarchy is None:
            raise TsarError("all_levels needs a model with levels. Add hierarchy under [model], or give groups.")
        if self.keep_forecasts and (self.sum_over or self.cumulative):
            raise TsarError("Sums over time cannot be kept and scored. Drop keep_forecasts, or the sums.")
        return self

    @property
    def query(self) -> Query:
        return Query(Wanted.parse(self.levels, self.quantiles), self.ids, self.groups, self.all_levels)


def read_job(path: PathLike) -> Job:
    """Read and check a job file. Its relative paths start from its own folder."""
    location = Location.of(path)
    if (content := location.read()) is None:
        raise TsarError(f"There is no job file at {location}. Check the path.")
    try:
        document = tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise TsarError(f"{location} is not valid TOML in UTF-8: {error}. Correct it.") from None
    _lift_arguments(document)
    try:
        job = Job.parse(document)
    except TsarError as error:
        raise TsarError(f"{location}: {error}") from None

    def anchored(place: Any) -> Any:
        if isinstance(place, list):
            return [anchored(each) for each in place]
        if not place or "://" in place:
            return place
        return os.path.join(os.path.dirname(location.url), os.path.expanduser(place))

    tls = job.cluster.tls and Tls(**{name: anchored(file) for name, file in job.cluster.tls})
    places = {name: anchored(getattr(job, name)) for name in ("source", "registry", "forecasts", "metrics", "plan")}
    return job.model_copy(update=places | {"cluster": job.cluster.model_copy(update={"tls": tls})})


def _lift_arguments(document: dict[str, Any]) -> None:
    """Let [model] hold all of tsar()'s arguments, also those that the whole job shares."""
    model = document.get("model")
    if not isinstance(model, dict):
        return
    if "client" in model:
        model["cluster"] = {"scheduler": model.pop("client")}
    for name in {"read", "storage_options", "cluster"} & set(model):
        if name in document:
            raise TsarError(f"The job sets {name} both in [model] and outside it. Keep one.")
        document[name] = model.pop(name)
