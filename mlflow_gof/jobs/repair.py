"""Wrap a model with the correction that the residual learner finds."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from typing_extensions import Unpack

from ..analysis import run_test
from ..config import Options
from ..core.algorithms import Fit
from ..core.fitting import at_most, run_fits
from ..core.readouts import FOLD_INFLATION
from ..diagnostics.findings.drivers import shuffling_losses
from ..diagnostics.retests import leaving_out, rows_to_learn_from
from ..distinguishers.protocol import Scored
from ..distinguishers.residual.correction import Correction
from ..distinguishers.residual.effects import REFERENCES
from ..distinguishers.residual.learner import fit_correction, training_row_limit
from ..distinguishers.residual.smoothing import smoothed
from ..errors import examples, warn
from ..features.identifiers import FEWEST_TO_STORE
from ..holdout.holdout import Holdout
from ..holdout.identifiers import identifiers
from ..holdout.prediction import Prediction
from ..holdout.references import SMOOTHED, TRAINED
from ..holdout.selection import Selection
from ..holdout.time.columns import date_columns
from ..keywords import AllOptions, Column, DataLike
from ..models.repaired import EncodedCorrection
from ..report.artifacts import json_bytes, prefixed
from ..report.sentences import joined, retest_sentence, time_sentence, too_few_sentence
from ..report.text import bullets, paragraphs, wrapped
from ..result import FORMAT_VERSION
from ..running import as_a_job
from ..stats.formatting import p_value_text
from ..stats.sampling import stream
from ..stats.scoring import Gain, SavedLogLoss, log_losses, mean_scores
from ..stats.units import Split
from ..table import Table
from ..tracking.captions import short_name
from ..tracking.lineage import LEARNED_FROM, learned_from
from ..tracking.permissions import require_logging, require_registering
from ..tracking.promotion import describe_corrected
from ..tracking.registries import require_registrable
from ..tracking.repaired import log_repaired
from ..tracking.results import Destination, log_files, log_metrics, saved_if_unlogged, set_tags
from ..tracking.runs import NAME_TAG, describe_run, job_run
from ..tracking.sources import ModelSource
from .correcting import (
    recipe_of,
    require_correctable,
    returns_original,
    rows_to_correct,
    with_these_rows,
)
from .tables import open_table
from .unused_options import unused_option_warnings

_MOST_TRIED = 200  # further columns; a wider table is of pixels or embeddings, and all are kept
# A further column is dropped if shuffling it costs less than this share of the gain. A larger share
# gives up more of the gain, and a smaller one makes the repaired model need more inputs.
_NEGLIGIBLE = 0.01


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
        ``accuracy``, ``log_loss``, ``brier`` and ``delta_min``, with each row corrected by a
        fit that never saw it.
    p_value : float
        The one-sided p-value of the gain in log loss, against no gain.
    source_uri : str
        The model that was to be repaired, with an alias resolved to its version.
    warnings : list of str
        What looks wrong with the input, and any columns that only the repaired model needs.
    run_id : str or None
        The run that the repair logged.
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
        """Return the outcome as JSON values."""
        return {"format_version": FORMAT_VERSION, **vars(self)}

    def __str__(self) -> str:
        scores = pd.DataFrame({"before": self.before, "after": self.after})
        return paragraphs(
            wrapped(self.reason),
            scores.to_string(float_format="{:.4f}".format),
            f"The repaired model is {self.model_uri}" if self.model_uri else "",
            bullets("Warnings", self.warnings),
        )


@as_a_job()
def repair(
    model: str | os.PathLike[str] | ModelSource,
    data: DataLike,
    targets: Column | None = None,
    *,
    registered_model_name: str | None = None,
    returns: Literal["original", "probabilities"] | None = None,
    **options: Unpack[AllOptions],
) -> Repair:
    """Learn a correction to a model's probabilities, and log the corrected model if it helps.

    Parameters
    ----------
    model : str
        The URI of a logged model.
    data : table, Spark DataFrame or mlflow.data dataset
        Rows that the model never saw.
    targets : str
        The column of true labels. A dataset may name it itself.
    registered_model_name : str, optional
        Register the repaired model under this name.
    returns : str, optional
        What the new model's ``predict`` returns: ``"original"``, the same as the original's, or
        ``"probabilities"``, a table with a column for each class. By default it is the former
        under the original's registered name, and otherwise the latter.
    **options
        As for :func:`gof_test`. The correction uses the original's inputs, and any in
        ``include`` or ``features`` that help, but never a date or an identifier. ``features=[]``
        only recalibrates. With ``training_data``, it may also ship a second learner on those rows.

    Returns
    -------
    Repair
        The repaired model's URI or the reason for none, and the scores before and after.

    Raises
    ------
    GofError
        As for :func:`check`, and if the model is not a logged one with every class's probability,
        or its corrected copy fails its trial.
    LoggingError
        If the work was done, but MLflow did not record it. It holds the result.

    Notes
    -----
    The rows must pass the assumption checks of :func:`check`. Where a retest can mend a violation,
    as by keeping copies of a row together, the correction is learned and judged in that way.
    Otherwise, as for rows that the model was trained on, the repair is declined.

    Examples
    --------
    >>> import mlflow, numpy as np, pandas as pd
    >>> from sklearn.linear_model import LogisticRegression
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"x": rng.normal(size=2000)})
    >>> rows = X.assign(y=(rng.logistic(size=2000) < 2 * X["x"]) * 1)
    >>> timid = LogisticRegression(C=0.002).fit(X[:1000], rows["y"][:1000])
    >>> with mlflow.start_run():
    ...     uri = mlflow.sklearn.log_model(
    ...         timid, "model", serialization_format="cloudpickle", pip_requirements=[]
    ...     ).model_uri
    >>> outcome = repair(uri, rows[1000:], "y")
    >>> outcome.after["log_loss"] < outcome.before["log_loss"]
    True
    """
    parsed = Options.parse(options)
    source = ModelSource.resolve(model)
    uri = require_correctable(source, parsed, "repair")
    joins_original = registered_model_name is not None and registered_model_name == source.name
    as_original = returns_original(returns, joins_original)
    require_registrable(registered_model_name)
    require_logging()
    require_registering(registered_model_name)
    with open_table(data, targets, parsed) as table:
        prediction, holdout = rows_to_correct(source, table, _without_other_models(parsed, table))
        holdout = holdout.with_warnings(unused_option_warnings("repair", parsed))
        holdout = _without_dates_and_identifiers(holdout, _further_columns(prediction, holdout))
        safer, violations = rows_to_learn_from(holdout, parsed)
        # A forbidden correction is fitted all the same, since its scores are part of the outcome.
        holdout = (safer or holdout).without_columns([], fewest=FEWEST_TO_STORE)
        further = _ignored_columns(prediction, holdout)

    encoded, corrected, folds = _cross_fit(holdout, parsed)
    p_value, gain = 0.0, _gain(holdout, corrected, parsed)
    if dispensable := _dispensable_columns(holdout, gain, folds, further, parsed):
        # The columns were chosen on these labels, so the fit with all of them must gain too.
        p_value, holdout = (
            gain.p_value,
            holdout.without_columns(dispensable, fewest=FEWEST_TO_STORE),
        )
        encoded, corrected, _ = _cross_fit(holdout, parsed)
    recipe = recipe_of(prediction, table.rows, list(holdout.features.source.columns), encoded)
    outcome = _judge(holdout, corrected, uri, parsed, p_value)
    if table.n_rows > len(table.rows):
        outcome.reason += f" Those are a random sample of the table's {table.n_rows:,} rows."
    causes = [str(violation) for violation in violations]
    if safer is None:
        opening = "Declined, since a broken assumption could have produced any gain on these rows."
        outcome.reason = joined(opening, *causes, "No model was logged.")
    else:
        retest_note = retest_sentence(violations, "The correction and its scores")
        outcome.reason = joined(outcome.reason, retest_note, *causes)
    is_gain = safer is not None and outcome.p_value < parsed.alpha
    extra = [name for name in recipe.feature_columns if name not in recipe.model_columns]
    if is_gain and extra:
        outcome.warnings.append(
            f"The repaired model also needs {examples(extra)}, which the original does not. "
            "Exclude any column that is unknown at prediction time."
        )
        warn(outcome.warnings[-1])

    arguments = {"targets": targets, "registered_model_name": registered_model_name}
    parameters = {**parsed.to_dict(), **arguments}
    with (
        saved_if_unlogged(outcome),
        job_run(f"gof repair {short_name(source)}", source, table.dataset, parameters) as run,
    ):
        outcome.run_id = run.run_id
        if is_gain:
            record = {LEARNED_FROM: with_these_rows(learned_from(source.metadata), table, recipe)}
            new = log_repaired(
                source,
                recipe,
                table.rows,
                prediction,
                registered_model_name,
                record,
                as_original=as_original,
                attempt=str([record, outcome.after, parameters]),
            )
            outcome.model_uri = new.uri
            if new.version is not None:
                saved = 1 - outcome.after["log_loss"] / outcome.before["log_loss"]
                describe_corrected(new, source, str(run.dataset_digest), saved, outcome.reason)
        set_tags(run.run_id, {"gof.repaired_uri": outcome.model_uri})
        files = {"repair.json": json_bytes(outcome.to_dict())}
        log_files(run.run_id, prefixed(files, parsed.metric_prefix))
        metrics = {f"repair_{name}_before": value for name, value in outcome.before.items()}
        metrics |= {f"repair_{name}_after": value for name, value in outcome.after.items()}
        metrics["repair_p_value"] = outcome.p_value
        log_metrics(Destination(run.run_id), prefixed(metrics, parsed.metric_prefix))
        describe_run(run.run_id, outcome.reason)  # last, so that a failed run does not claim it
        verdict = "repaired" if is_gain else "declined"
        set_tags(run.run_id, {NAME_TAG: f"{verdict}: gof repair {short_name(source)}"})
    return outcome


def _without_other_models(options: Options, table: Table) -> Options:
    """Drop the references. A column that holds one must not become a feature in their place."""
    columns = [name for name in options.reference_columns if name in table.rows.columns]
    excluded = [name for name in columns if name not in options.named_features]
    references = None if options.wants_references else options.references
    return replace(
        options, references=references, exclude=[*(options.exclude or ()), *excluded] or None
    )


def _further_columns(prediction: Prediction, holdout: Holdout) -> list[Any]:
    """Return the features that the model is not known to take."""
    taken = set(prediction.inputs.names or ()) if prediction.inputs else set()
    return [name for name in holdout.features.source.columns if name not in taken]


def _ignored_columns(prediction: Prediction, holdout: Holdout) -> list[Any]:
    """Return the further features, and the inputs to which the model does not react.

    A pipeline may be handed a whole table, and drop most of it at its first step.
    """
    names, further = holdout.features.source.columns, _further_columns(prediction, holdout)
    if prediction.inputs is None or len(names) > _MOST_TRIED:
        return further
    return [name for name in names if name in further or not prediction.inputs.reacts_to(name)]


def _without_dates_and_identifiers(holdout: Holdout, further: list[Any]) -> Holdout:
    """Leave out identifiers, which must not be stored, and the dates among the ``further`` columns.

    New rows have other values of both.
    """
    table, selection = holdout.features.source, holdout.selection
    dates = set(date_columns(table))
    names = [name for name in further if name in dates and not selection.is_taken(name)]
    names += identifiers(holdout, table.columns)
    return leaving_out(names, "new rows have other values", holdout) if names else holdout


def _dispensable_columns(
    holdout: Holdout, gain: Gain, folds: list[Fit], further: list[Any], options: Options
) -> list[Any]:
    """Return those ``further`` columns whose shuffling costs the correction next to nothing."""
    names = list(holdout.features.source.columns)
    needed = {name for reference in holdout.references for name in reference.columns}
    tried = [j for j, name in enumerate(names) if name in further and name not in needed]
    if len(tried) > _MOST_TRIED or gain.p_value >= options.alpha:
        return []
    losses = shuffling_losses(folds, tried, options)
    return [
        names[j]
        for j, loss in zip(tried, losses, strict=True)
        if loss.p_value > options.alpha or loss.mean < _NEGLIGIBLE * gain.mean
    ]


def _gain(rows: Holdout, corrected: np.ndarray, options: Options) -> Gain:
    """Return the log loss that the (rows, classes) ``corrected`` probabilities save on the rows."""
    original = rows.distribution()
    gains = log_losses(original) - log_losses(corrected)
    saved = SavedLogLoss.of(gains, original, rows.labels, rows.units, rows.weights)
    return saved.gain(FOLD_INFLATION if options.fold_correction else 1)


def _cross_fit(
    holdout: Holdout, options: Options
) -> tuple[EncodedCorrection, np.ndarray, list[Fit]]:
    """Fit a correction to all rows, and correct each row by a fit that never saw it.

    Return that correction, the (rows, classes) corrected probabilities, and each fold's fit. One
    held-out part would be simpler, but on small tables it cannot confirm even a large gain.
    """
    holdout = smoothed(holdout, options.seed)
    folds = holdout.splits(options.n_folds, stream(options.seed, "repair"))
    every_row = np.ones(holdout.n_rows, bool)
    limit = training_row_limit(len(holdout.classes), holdout.features)
    corrected = holdout.distribution().copy()

    def fit(index: int, split: Split) -> Correction:
        rng = stream(options.seed, "repair", index + 1)
        training = at_most(limit, holdout, np.flatnonzero(split.is_training), rng)
        correction, rows = fit_correction(training, rng), holdout.take(split.is_held_out)
        log_proba = correction.log_proba(rows.features, rows.distribution(), rows.reference_logs())
        corrected[split.is_held_out] = np.exp(log_proba)
        return correction

    splits = [*folds, Split(every_row, ~every_row)]
    tasks = [partial(fit, index, split) for index, split in enumerate(splits)]
    *of_folds, correction = run_fits(tasks, True, options.n_jobs)
    fits = [
        Fit(partial(_score_labels, of_fold), holdout, split.is_held_out)
        for of_fold, split in zip(of_folds, folds, strict=True)
    ]
    is_used = REFERENCES in correction.effects.terms
    shipped = {reference.name: reference.model for reference in holdout.references if is_used}
    assert holdout.features.encoder is not None
    encoder = holdout.features.encoder
    encoded = EncodedCorrection(encoder, correction, shipped.get(SMOOTHED), shipped.get(TRAINED))
    return encoded, corrected, fits


def _score_labels(
    correction: Correction, features: Any, proba: Any, references: Any = ()
) -> Scored:
    """Score each class on each row by the correction's log ratio, as a distinguisher does."""
    ratio = correction.log_ratio(features, proba, references)
    return Scored(ratio, ratio)


def _scores_and_bound(rows: Holdout, options: Options) -> dict[str, float]:
    """Return the accuracy, log loss, Brier score and ``delta_min`` of the rows' probabilities."""
    delta_min = run_test(rows, replace(options, report=False)).delta_min
    return {**mean_scores(rows.distribution(), rows.labels, rows.weights), "delta_min": delta_min}


def _judge(
    rows: Holdout, corrected: np.ndarray, source_uri: str, options: Options, least_p_value: float
) -> Repair:
    """Score the rows before and after the correction, and say whether the gain is significant.

    The p-value is at least ``least_p_value``. The outcome has no model yet.
    """
    rows = replace(
        rows, selection=Selection(), violations=(), rare_classes=(), segments=None, segmenter=None
    )
    before = _scores_and_bound(rows, options)
    after = _scores_and_bound(replace(rows, proba=corrected, warnings=()), options)
    gain = _gain(rows, corrected, options)
    p_value = max(gain.p_value, least_p_value)
    periods = rows.timeline.periods if rows.timeline else None
    unseen = "its period" if rows.units.are_in_time else "it"
    change = (
        f"log loss went from {before['log_loss']:.4f} to {after['log_loss']:.4f} on "
        f"{rows.n_rows:,} rows, each corrected by a fit that never saw {unseen} "
        f"(p-value {p_value_text(p_value)}, against no gain)"
    )
    if p_value < options.alpha:
        reason = f"Repaired: {change}."
    else:
        reason = f"Declined, since the gain is not significant: {change}. No model was logged."
    if not gain.degrees_of_freedom and periods is not None:
        reason = f"Declined. {too_few_sentence(periods)} No model was logged."
    reason = joined(reason, time_sentence(periods))
    return Repair(None, reason, before, after, p_value, source_uri, list(rows.warnings))
