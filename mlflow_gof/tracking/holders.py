"""The versions that hold aliases, with what the jobs have logged of each. Nothing is written."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import mlflow
from mlflow.entities import Run

from ..credentials import public_uri
from ..errors import GofError
from .adapted import ADAPTED
from .promotion import version_tag
from .registries import is_unity_catalog, require_aliases_and_tags
from .runs import runs_where
from .series import KEY_TAG
from .series_summary import SeriesSummary
from .sources import ModelSource, registered_model

_CHECKS = "tags.`gof.rule` LIKE '%' and attributes.status = 'FINISHED'"
_SERIES = f"tags.`{KEY_TAG}` LIKE '%'"
# One search brings this many runs for each version. Those that it misses are asked for one by one.
_RUNS_PER_VERSION, _FEW_VERSIONS = 5, 3


@dataclass(frozen=True)
class LastCheck:
    gate: str
    fit: str | None
    run: Run | None  # None if only the version's tags can be read


@dataclass(frozen=True)
class Holder:
    """A version that holds an alias."""

    source: ModelSource
    check: LastCheck | None
    series: list[tuple[Run, SeriesSummary]]
    adapts: str | None  # the URI of the model that it corrects, if ``adapt`` made it


def holders_of(names: Sequence[str] | None) -> list[Holder]:
    """Read the holders of these registered models, or of all that the user may read."""
    require_aliases_and_tags("So it has no versions that status could show.")
    models = mlflow.search_registered_models() if names is None else map(registered_model, names)
    if names is None and is_unity_catalog():  # whose search leaves out the aliases
        models = [registered_model(model.name) for model in models]
    sources = [
        ModelSource(f"models:/{model.name}/{version}", model.name, version, tuple(sorted(aliases)))
        for model in models
        for version, aliases in _by_version(model.aliases).items()
    ]
    checks, series = _runs_of(sources, _CHECKS, _RUNS_PER_VERSION), _runs_of(sources, _SERIES, None)
    holders = []
    for source, of_checks, of_series in zip(sources, checks, series, strict=True):
        check = _last_check(source, of_checks)
        holders.append(Holder(source, check, _live(of_series), None if check else _adapts(source)))
    return holders


def link_to(run: Run) -> str:
    """Return the run's address in MLflow's UI, or its URI if the store is no server."""
    server, info = public_uri(mlflow.get_tracking_uri()).rstrip("/"), run.info
    if not server.startswith(("http://", "https://")):
        return f"runs:/{info.run_id}"
    return f"{server}/#/experiments/{info.experiment_id}/runs/{info.run_id}"


def _by_version(aliases: dict[str, Any] | None) -> dict[str, list[str]]:
    by_version = defaultdict(list)
    for alias, version in (aliases or {}).items():
        by_version[str(version)].append(alias)
    return by_version


def _runs_of(sources: list[ModelSource], condition: str, most: int | None) -> list[list[Run]]:
    """Return each version's runs that meet the condition, or its newest ``most``."""

    def by_version(runs: list[Run]) -> dict[tuple, list[Run]]:
        found = defaultdict(list)
        for run in runs:
            tags = run.data.tags
            found[tags.get("gof.model_name"), tags.get("gof.model_version")].append(run)
        return found

    def of_one(source: ModelSource) -> list[Run]:
        narrow = f"{condition} and tags.`gof.model_version` = '{source.version}'"
        if set(str(source.name)) & set("'\\"):  # which a filter cannot hold
            return by_version(runs_where(narrow))[source.name, source.version][:most]
        return runs_where(f"{narrow} and tags.`gof.model_name` = '{source.name}'", most)

    if len(sources) <= _FEW_VERSIONS:
        return list(map(of_one, sources))
    limit = most and most * len(sources)
    newest = runs_where(f"{condition} and tags.`gof.model_name` LIKE '%'", limit)
    found, is_cut = by_version(newest), len(newest) == limit
    return [found[s.name, s.version] or (of_one(s) if is_cut else []) for s in sources]


def _last_check(source: ModelSource, runs: list[Run]) -> LastCheck | None:
    # Cross-validation judges an algorithm, so it counts only if it was made the version's gate.
    runs = [run for run in runs if "cv" not in run.data.params or _is_a_gate(run)]
    if not runs:
        verdict = version_tag(source, "gof.verdict")
        return None if verdict in (None, "pending") else LastCheck(str(verdict), None, None)
    run, tags = runs[0], runs[0].data.tags
    fit = tags.get("gof.fit_verdict")
    if fit is None:  # a check before 0.6 has it only in a file, which may be gone
        path = f"{run.info.artifact_uri}/{run.data.params.get('metric_prefix', '')}gof_check.json"
        with suppress(mlflow.MlflowException, OSError):
            fit = json.loads(mlflow.artifacts.load_text(path))["result"].get("verdict")
    return LastCheck(tags["gof.verdict"], fit, run)


def _is_a_gate(run: Run) -> bool:
    return run.data.params.get("tag") == "True" or "promote" in run.data.params


def _adapts(source: ModelSource) -> str | None:
    original = version_tag(source, "gof.source_uri")
    with suppress(GofError):  # its files may be out of reach
        return original if original and ADAPTED in (source.metadata.metadata or {}) else None
    return None


def _live(runs: list[Run]) -> list[tuple[Run, SeriesSummary]]:
    """Return a version's series, without those that ended before the newest one began."""
    series = [(run, SeriesSummary.in_run(run)) for run in runs]
    began = runs[0].info.start_time / 1000 if runs else 0
    return series[:1] + [entry for entry in series[1:] if entry[1].last_batch > began]
