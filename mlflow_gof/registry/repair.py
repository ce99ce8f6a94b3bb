"""Wrap a model with the correction that the residual learner finds."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..distinguishers.residual.learner import Correction, fit_correction, training_row_limit
from ..errors import GofError, GofWarning, examples
from ..fitting import run_fits
from ..gof import run_test
from ..inputs.features import Encoder
from ..inputs.holdout import Holdout, build_holdout, options_for_table
from ..inputs.limits import check_enough
from ..inputs.models import Predictor
from ..inputs.probabilities import Reading
from ..inputs.tables import check_before_predicting
from ..report.artifacts import json_bytes, prefixed
from ..report.numbers import p_value_text
from ..report.text import bullets, paragraphs, wrapped
from ..result import FORMAT_VERSION
from ..stats.sampling import assign_folds, stream, subsample
from ..stats.scoring import log_losses, mean_scores, paired_gain
from ..tracking import Destination, keeping, log_files, log_metrics, set_tags
from .jobs import LabelledTable, job_run
from .repair_logging import log_repaired
from .repaired_model import Recipe
from .sources import Source

_PARTS = 4  # one judges the correction that the others train


@dataclass
class Repair:
    """A repair, or the reason for none.

    Attributes
    ----------
    model_uri : str or None
        A pyfunc that returns a column of probabilities per class; ``None`` if declined.
    reason : str
        The outcome in words.
    before, after : dict
        ``accuracy``, ``log_loss``, ``brier`` and ``delta_min``, on rows that the correction
        never saw.
    p_value : float
        Of the gain in log loss on those rows.
    """

    model_uri: str | None
    reason: str
    before: dict[str, float]
    after: dict[str, float]
    p_value: float
    source_uri: str
    warnings: list[str]
    run_id: str | None = None

    def to_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **vars(self)}

    def __str__(self) -> str:
        scores = pd.DataFrame({"before": self.before, "after": self.after})
        return paragraphs(
            wrapped(self.reason),
            scores.to_string(float_format="{:.4f}".format),
            f"The repaired model is {self.model_uri}" if self.model_uri else "",
            bullets("Warnings", self.warnings),
        )


def repair(
    model: Any,
    data: pd.DataFrame,
    targets: Any,
    *,
    registered_model_name: str | None = None,
    **options: Any,
) -> Repair:
    """Learn a correction to a model's probabilities, and log the corrected model if it helps.

    Parameters
    ----------
    model : str
        The URI of a logged model.
    data : pandas.DataFrame
        Rows that the model never saw. Three quarters train the correction, and the rest judge it.
    targets : str
        The column of true labels.
    registered_model_name : str, optional
        Register the repaired model under this name.
    **options
        As for :func:`gof_test`. The repaired model needs every column in ``features``, which is
        all of them by default; ``features=[]`` only recalibrates.
    """
    parsed, labelled, source = (
        Options.parse(options),
        LabelledTable.of(data, targets),
        Source.resolve(model),
    )
    if source.uri is None:
        raise GofError("repair copies the model's files, so it needs the URI of a logged model.")
    if parsed.output == "sampled":
        raise GofError("repair corrects probabilities, and output='sampled' has none.")
    table_options = options_for_table(parsed, has_model=True)
    check_before_predicting(labelled.table, labelled.labels, table_options)
    predictor = Predictor.of(source.model, parsed)
    output = predictor(labelled.table)
    holdout = build_holdout(labelled.table, labelled.labels, output, table_options)
    correction, judged = fit_and_hold_out(holdout.with_warnings(labelled.doubts(source)), parsed)
    recipe = Recipe(
        model_columns=predictor.columns(list(labelled.table.columns)),
        feature_columns=list(holdout.features.source.columns),
        output_options={
            k: getattr(parsed, k) for k in ("output", "predictions", "probability_columns")
        },
        output_names=output.names,
        output_width=output.values.shape[1],
        reading=Reading.infer(output, labelled.labels.present, table_options),
        encoder=Encoder.fit(holdout.features.source),
        correction=correction,
    )
    outcome = _judge(correction, judged, source.uri, parsed)
    is_gain = outcome.p_value < parsed.alpha
    extra = [name for name in recipe.feature_columns if name not in recipe.model_columns]
    if is_gain and extra:
        outcome.warnings.append(
            f"The repaired model also needs {examples(extra)}, which the original does not. "
            "Leave out of features any column that is unknown at prediction time."
        )
        warnings.warn(outcome.warnings[-1], GofWarning, stacklevel=2)

    with keeping(outcome), job_run("gof repair", source, labelled.dataset) as run:
        outcome.run_id = run.run_id
        if is_gain:
            logged = log_repaired(source, recipe, labelled.table, registered_model_name)
            version = logged.registered_model_version
            registered = f"models:/{registered_model_name}/{version}"
            outcome.model_uri = logged.model_uri if version is None else registered
        set_tags(run.run_id, {"gof.repaired_uri": outcome.model_uri})
        files = {"repair.json": json_bytes(outcome.to_dict())}
        log_files(run.run_id, prefixed(files, parsed.metric_prefix))
        metrics = {
            f"repair_{k}_{when}": v
            for when in ("before", "after")
            for k, v in getattr(outcome, when).items()
        }
        metrics["repair_p_value"] = outcome.p_value
        log_metrics(Destination(run.run_id), prefixed(metrics, parsed.metric_prefix))
    return outcome


def fit_and_hold_out(holdout: Holdout, options: Options) -> tuple[Correction, Holdout]:
    """A correction, and the rows that it never saw."""
    units = holdout.n_rows if holdout.groups is None else int(holdout.groups.max()) + 1
    check_enough(units, options.n_folds, "rows" if holdout.groups is None else "groups", _PARTS)
    rng = stream(options.seed, "repair")
    is_judged = assign_folds(holdout.n_rows, _PARTS, holdout.groups, rng) == 0
    limit = training_row_limit(len(holdout.classes), holdout.features)
    training = holdout.take(subsample(np.flatnonzero(~is_judged), limit, rng))
    (correction,) = run_fits([lambda: fit_correction(training, rng)], True, 1)
    return correction, holdout.take(np.flatnonzero(is_judged))


def _judge(correction: Correction, rows: Holdout, source_uri: str, options: Options) -> Repair:
    original = rows.distribution()
    corrected = np.exp(correction.log_proba(rows.features, original))
    before, after = (
        {
            **mean_scores(version.distribution(), rows.labels),
            "delta_min": run_test(version, replace(options, report=False)).delta_min,
        }
        for version in (rows, replace(rows, proba=corrected, warnings=()))
    )
    gain = paired_gain(
        log_losses(original) - log_losses(corrected), original, rows.labels, rows.groups
    )
    change = (
        f"log loss went from {before['log_loss']:.4f} to {after['log_loss']:.4f} on "
        f"{rows.n_rows:,} rows that the correction never saw (p-value {p_value_text(gain.p_value)})"
    )
    if gain.p_value < options.alpha:
        reason = f"Repaired: {change}."
    else:
        reason = f"Declined, since the gain is not significant: {change}. No model was logged."
    return Repair(None, reason, before, after, gain.p_value, source_uri, list(rows.warnings))
