"""Has this model seen the holdout's labels? The one answer, for a model and for each reference.

MLflow's lineage and an overlap with ``training_data`` settle it. Without them, three signs do:

* **Balance.** The residuals are too well balanced over the columns; see ``balance``. That marks a
  model's own training rows, and out-of-fold scores.
* **Memory.** In the best blend of the model and its smoothed copy, the copy has a weight below 0.
  The labels then follow the model's departures from it more closely than the model claims. An
  honest model that is timid about interactions does that too, so the sign must also hold beside
  trees that were fitted to the model's logits on other rows, and be twice as strong as theirs.
* **Perfection.** The model is sure and right on every row, where no learner comes near.

Out-of-fold scores depart from their smoothed copy *against* each row's label, which gives the model
itself a weight below 0, and would make a false bound. So the copy is no reference where there is a
hint of that.

Nearest neighbours, and networks that were stopped early, show no sign. The rules are this project's
own, and their constants come from real tables that the benchmarks do not publish.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..distinguishers.residual import link
from ..distinguishers.residual.second_learner import fit_second_learner
from ..distinguishers.residual.smoothing import fit_smoothed
from ..features.columns import MAX_LEVELS
from ..holdout.holdout import Holdout
from ..holdout.leakage.blend import Weight
from ..holdout.references import Reference
from ..holdout.violations import SEEN_LABELS, TRAINING_ROWS, Violation
from ..stats.arrays import pick
from ..stats.sampling import stream
from ..stats.sums import Mean
from ..stats.weights import of_rows
from .balance import balance_p_value
from .fitting import at_most

# Lower levels miss more models, and higher ones withhold more verdicts on fresh rows. A hint only
# costs the smoothed model and the exact test.
_BALANCED, _HINT_OF_BALANCE = 0.001, 0.02
_SURE, _HINT = 3.0, 1.5  # standard errors
# Shares of the log loss. A linear model's smoothed copy is all but the model, so its weight can be
# anything; such a copy saves less than these.
_MEMORY_GAIN, _OUT_OF_FOLD_GAIN = 0.004, 0.015
_OUT_OF_FOLD_WEIGHT = 2.0  # the copy's share; for a linear model it is the number of folds
_MOST_ROWS, _MOST_CELLS, _MOST_COLUMNS = 10_000, 100_000, 100  # caps on cost
_UNSEEN = "Pass rows that it never saw. If these are such rows, pass training_data to show it."
_PASS_CV = (
    "If they come from cross-validation, name each row's fold in cv. Otherwise pass rows that the "
    "model never saw, or training_data to show that these are."
)


def with_signs_of_seen_labels(
    holdout: Holdout, on_inputs: Holdout, is_run: bool, seed: int
) -> Holdout:
    """Return the holdout with any violation, and without smoothing if that would be unsafe.

    ``on_inputs`` has the same rows, with the model's own inputs as its features. If the model
    ``is_run`` here, all scores come from one fit, and none is out of fold.
    """
    if holdout.proba is None or len(np.unique(holdout.labels)) < 2:
        return holdout
    rng, may_be_out_of_fold = stream(seed, "seen"), not is_run and holdout.cv is None
    if may_be_out_of_fold and _is_left_one_out(holdout):
        cause = "Each score is a hair lower where its own row has the event, as if left out alone."
        fix = "Leave-one-out scores give their labels away. Use 5 or 10 folds, and name them in cv."
        holdout = replace(_unsmoothed(holdout), must_hide_scores=True)
        return holdout.with_warnings([Violation(SEEN_LABELS, cause, fix)])
    if not _can_be_searched(on_inputs):
        has_columns = on_inputs.features.n_columns > 0
        return replace(holdout, may_smooth=False) if may_be_out_of_fold and has_columns else holdout

    rows = _sample(on_inputs, rng)
    copy = fit_smoothed(rows.features, rows.distribution(), rng)
    smoothed = copy.from_features(rows.features, len(rows.classes))
    own, of_copy = Weight.both(rows, smoothed)
    if sign := _memory_sign(rows, smoothed, own, of_copy, rng):
        return holdout.with_warnings([Violation(TRAINING_ROWS, sign, _UNSEEN)])
    if holdout.cv or not _has_right_rates(holdout):  # as any fit to these rows would have
        return holdout
    if not np.ptp(holdout.distribution().max(axis=1)):  # labels, and no scores
        return holdout
    balance = balance_p_value(on_inputs, rng)
    if is_run and balance < _BALANCED:
        cause = "The model's errors cancel over its columns as they do only on its training rows."
        return holdout.with_warnings([Violation(TRAINING_ROWS, cause, _UNSEEN)])
    if not may_be_out_of_fold:
        return holdout
    is_far = of_copy.value > _OUT_OF_FOLD_WEIGHT * (own.value + of_copy.value) > 0
    is_plain = is_far and own.gain > _OUT_OF_FOLD_GAIN and own.is_negative(_SURE)
    if balance < _BALANCED or is_plain:
        cause = "The scores fit these rows as they do only if their model was fitted to them."
        # From a few slopes and a temperature, the learner could build a linear model's copy itself.
        holdout = replace(_unsmoothed(holdout), must_hide_scores=is_plain)
        return holdout.with_warnings([Violation(SEEN_LABELS, cause, _PASS_CV)])
    if balance < _HINT_OF_BALANCE or own.is_negative(_HINT):
        return _unsmoothed(holdout)
    return holdout


def has_seen_labels(reference: Reference, holdout: Holdout, seed: int) -> str | None:
    """Return why a reference seems to have seen the labels, if it does, as a sentence's end."""
    as_model = replace(holdout, proba=np.exp(reference.log_proba, dtype=float), violations=())
    found = with_signs_of_seen_labels(as_model, as_model, True, seed).violations
    return f"it seems to have seen these labels. {found[0].cause}" if found else None


def _unsmoothed(holdout: Holdout) -> Holdout:
    return replace(holdout, may_smooth=False, may_be_out_of_fold=True)


def _has_right_rates(holdout: Holdout) -> bool:
    """Return whether the commonest class's count is within 2 standard errors of the model's."""
    label = np.bincount(holdout.labels).argmax()
    residuals = (holdout.labels == label) - holdout.distribution()[:, label]
    mean = Mean.of_rows(residuals, holdout.units, of_rows(holdout.weights))
    return abs(mean.value) < 2 * mean.standard_error


def _can_be_searched(holdout: Holdout) -> bool:
    features = holdout.features
    return 0 < features.n_columns <= _MOST_COLUMNS and not sparse.issparse(features.numbers)


def _sample(holdout: Holdout, rng: np.random.Generator) -> Holdout:
    limit = max(min(_MOST_ROWS, _MOST_CELLS // len(holdout.classes)), 100)
    if holdout.n_rows <= limit:
        return holdout
    return at_most(limit, holdout, np.arange(holdout.n_rows), rng)


def _memory_sign(
    rows: Holdout, smoothed: np.ndarray, own: Weight, weight: Weight, rng: np.random.Generator
) -> str | None:
    """Return the sign that the model has memorised these rows, if it shows one.

    ``smoothed`` has the log probabilities of its smoothed copy, which has this ``weight`` beside
    the model's ``own``.
    """
    # No copy can follow words or thousands of levels, so an honest model would look the same.
    encoder = rows.features.encoder
    kinds = [] if encoder is None else encoder.others
    if rows.features.unusable() or any(c.width == 1 or len(c.levels) == MAX_LEVELS for c in kinds):
        return None
    if (pick(rows.distribution(), rows.labels) > 0.99).all() and _error_rate(rows, rng) > 0.1:
        return "The model is sure and right on every row, where a new learner errs on over a tenth."
    # A copy that is all but flat takes any weight that lets it stand in for a missed column.
    if not _is_negative(weight) or -weight.value > 2 * own.value:
        return None
    by_trees = _copy_by_trees(rows, rng)
    of_quirks = Weight.both(rows, by_trees)[1]
    of_structure = Weight.both(replace(rows, proba=np.exp(by_trees, dtype=float)), smoothed)[1]
    if _is_negative(of_quirks) and (
        of_structure.value > 0 or of_quirks.gain > 2 * of_structure.gain
    ):
        return (
            "The labels follow the model's quirks far more closely than it claims, as they do on "
            "the rows that it was trained on."
        )
    return None


def _is_negative(weight: Weight) -> bool:
    return weight.gain > _MEMORY_GAIN and weight.is_negative(_SURE)


def _copy_by_trees(rows: Holdout, rng: np.random.Generator) -> np.ndarray:
    """Return log probabilities from trees that were fitted to the model's logits on other rows."""
    import lightgbm

    features, logits = rows.features, link.to_logits(rows.distribution()).clip(-10, 10)
    matrix, copied = np.hstack([features.numbers, features.categories]), logits.copy()
    settings = {"min_data_in_leaf": 5, "learning_rate": 0.2, "num_threads": 1, "verbose": -1}
    commonest = np.argsort(-np.bincount(rows.labels), kind="stable")[:5]
    for split in rows.splits(3, rng):
        for k in commonest if logits.shape[1] > 1 else [0]:
            training = lightgbm.Dataset(matrix[split.is_training], logits[split.is_training, k])
            trees = lightgbm.train(settings, training, 60)
            copied[split.is_held_out, k] = trees.predict(matrix[split.is_held_out], num_threads=1)
    return link.log_proba(copied)


def _error_rate(rows: Holdout, rng: np.random.Generator) -> float:
    """Return the share of wrong first choices of a learner on half of the rows, on the others."""
    split = rows.splits(2, rng)[0]
    learner, held_out = fit_second_learner(rows.take(split.is_training), rng), split.is_held_out
    log_proba = learner.from_features(rows.features.take(held_out), len(rows.classes))
    return float(np.mean(log_proba.argmax(axis=1) != rows.labels[held_out]))


def _is_left_one_out(holdout: Holdout) -> bool:
    """Return whether the scores sort the labels into pure runs, with each event's just lower.

    Equal rows get equal scores from one model. Left out in turn, an event gets a lower one.
    """
    if len(holdout.classes) != 2 or holdout.n_rows > _MOST_ROWS or holdout.n_rows < 40:
        return False
    rows = pd.DataFrame({"p": holdout.distribution()[:, 1], "y": holdout.labels})
    rows = rows.sort_values("p", kind="stable")
    if rows.groupby("p")["y"].nunique().max() > 1:
        return False
    chances, labels = rows["p"].to_numpy(), rows["y"].to_numpy()
    steps, gaps = np.diff(labels), np.diff(chances)
    expected = min((2 * chances * (1 - chances)).sum(), 2 * labels.var() * len(labels))
    if not 0 < np.count_nonzero(steps) < expected / 8 or steps.min() == 0:
        return False
    # One's own label moves a score by about its leverage, which is far less than a real effect.
    is_a_hair = np.median(gaps[steps < 0]) < 20 / len(labels)
    return bool(is_a_hair and abs(labels.sum() - chances.sum()) < np.sqrt(expected) / 5)
