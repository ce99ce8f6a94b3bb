"""A run's name and description, which are written only where the user has written none."""

from __future__ import annotations

import hashlib

import mlflow
from mlflow.entities import Run

from ..mlflow_internals import is_generated_name
from ..report.answer import summary
from ..result import GofResult
from ..stats.formatting import shortened
from .absence import unless_absent
from .results import set_tags
from .runs import DESCRIPTION_TAG, LONGEST_NAME, NAME_TAG, as_description
from .sources import ModelSource

# Each holds a hash of the text that was last written, by which a user's edit is recognised.
_HASH_TAGS = {NAME_TAG: "gof.name_hash", DESCRIPTION_TAG: "gof.description_hash"}


def short_name(source: ModelSource) -> str:
    """Return what a run's name calls a model, such as ``churn v3``."""
    if source.version is not None:
        return f"{shortened(source.name)} v{source.version}"
    return shortened(source.description or "predictions")


def run_name(job: str, source: ModelSource, result: GofResult, verdict: str, *details: str) -> str:
    """Return a name that begins with the verdict, since MLflow's table cuts names short."""
    column = result.options["predictions"]
    is_in_table = source.description is None and column is not None
    model = shortened(column) if is_in_table else short_name(source)
    return f"{verdict}: gof {job} " + ", ".join(filter(None, [model, *details]))


def caption_evaluation(run_id: str, source: ModelSource, result: GofResult) -> None:
    """Name and describe a run that may be the user's, or hold another prefix's evaluation."""
    run, prefix = mlflow.get_run(run_id), result.options["metric_prefix"]
    name = run_name("evaluate", source, result, result.verdict, prefix and f"prefix {prefix}")
    old_name = run.info.run_name
    tags: dict[str, str] = {}
    if not old_name or is_generated_name(old_name) or _is_unedited(run, NAME_TAG, prefix):
        tags |= _with_hash(NAME_TAG, name[:LONGEST_NAME], prefix)
    if not run.data.tags.get(DESCRIPTION_TAG) or _is_unedited(run, DESCRIPTION_TAG, prefix):
        text = as_description(f"{result.verdict.capitalize()}. {summary(result)}")
        tags |= _with_hash(DESCRIPTION_TAG, text, prefix)
    set_tags(run_id, tags)


def describe_series(run: Run, sentence: str, previous_run_id: str | None) -> None:
    """Replace a series' description, unless the user has written or edited it.

    Earlier releases store no hash. What they wrote also begins the previous batch's description.
    """
    old = run.data.tags.get(DESCRIPTION_TAG)
    if (
        not old
        or _is_unedited(run, DESCRIPTION_TAG)
        or _description(previous_run_id).startswith(old)
    ):
        set_tags(run.info.run_id, _with_hash(DESCRIPTION_TAG, as_description(sentence)))


def _description(run_id: str | None) -> str:
    if run_id is not None:
        with unless_absent():  # a tidy-up may have removed the run
            return str(mlflow.get_run(run_id).data.tags.get(DESCRIPTION_TAG, ""))
    return ""


def _is_unedited(run: Run, key: str, prefix: str = "") -> bool:
    """Return whether the run's name or description is still the one that this package wrote."""
    text = run.info.run_name if key == NAME_TAG else run.data.tags[key]
    return bool(run.data.tags.get(prefix + _HASH_TAGS[key]) == _hash(text))


def _with_hash(key: str, text: str, prefix: str = "") -> dict[str, str]:
    return {key: text, prefix + _HASH_TAGS[key]: _hash(text)}


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
