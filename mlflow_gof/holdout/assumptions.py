"""Signs that a holdout is not what the test assumes.

Each function yields warnings. One that could produce a wrong verdict is a ``Violation``.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ..config import Options
from ..data.frames import as_frame
from ..data.labels import MISSING, locate
from ..errors import examples
from ..features.encoding import Features
from ..stats.formatting import percent
from .cases import Cases
from .counts import HINT
from .dependence import equal_rows
from .dropped import Dropped
from .holdout import Holdout
from .prediction import Prediction
from .time.timeline import Times
from .violations import DROPPED_ROWS, LATE_LABELS, Violation

_SURE = 3.0  # standard errors, so that about one clean table in 700 is warned in vain
_FEW_MISSING = 0.02  # a smaller share of missing labels could not shift a rate by much
_ONLY_OLD_ROWS = "Test only rows old enough for every outcome to be known."
_NEWEST = 0.99  # the quantile of the other classes' times, so that a few early reports do not count
_FEWEST_NEWER = 20  # rows that should have had another label, so that chance is out of the question
_COUNT_NAME = re.compile(r"(?i)n|.*(count|freq|cases|trials).*|(n|num|number)_.*")


def dropped_rows_warnings(dropped: Dropped) -> Iterator[str]:
    if dropped.total:
        yield f"{' and '.join(dropped.causes())} were left out."


def answers_warnings(prediction: Prediction) -> Iterator[str]:
    """Yield warnings about a language model's answers that are not labels."""
    reading, output = prediction.reading, prediction.output
    if (strays := reading.strays(output, ~prediction.is_covered, quoted=False)) is not None:
        yield f"{strays} Those rows have no prediction."
    if prediction.held is None:
        return
    if prediction.held < 0.5:
        yield (
            f"The labels hold only {percent(prediction.held)} of the model's probability, so it "
            "mostly answers otherwise. Check its prompt, and how the labels are spelled."
        )
    elif prediction.held > 1.01:
        yield "The probabilities add up to more than 1. If these are logits, set output='logits'."
    if reading.form == "token" and not reading.is_partial:
        listed = prediction.lists.chances.sum(axis=1)[prediction.is_covered].mean()
        if listed < 0.99:
            yield (
                f"A label that a reply does not list got what was left, {percent(1 - listed)} on "
                "average, which may be too much. Ask for more top_logprobs."
            )


def late_labels_violations(cases: Cases, prediction: Prediction) -> Iterator[Violation]:
    """Yield a violation if unlabelled rows could explain why a class has too many labels."""
    codes = cases.class_numbers(prediction.reading.classes)
    is_missing, is_labelled = (
        rows & cases.spread(prediction.is_covered) for rows in (codes == MISSING, codes >= 0)
    )
    if is_missing.mean() < _FEW_MISSING or is_labelled.sum() < 2 or prediction.reading.is_partial:
        return
    proba = cases.spread(prediction.proba)
    labelled_proba, missing_proba = proba[is_labelled], proba[is_missing]
    all_weights = np.ones(len(codes)) if cases.weights is None else cases.weights
    weights = all_weights[is_labelled]
    excess = np.bincount(codes[is_labelled], weights, proba.shape[1]) - weights @ labelled_proba
    noise = np.sqrt(weights**2 @ (labelled_proba * (1 - labelled_proba)) + 1)
    k = int(np.argmax(excess / noise))
    margin = _SURE * noise[k]
    if not margin < excess[k] < all_weights[is_missing] @ missing_proba[:, k] + margin:
        return
    # The unlabelled rows would then have lower probabilities of it too, if those can tell.
    spread, rate = labelled_proba[:, k].std(), labelled_proba[:, k].mean()
    error = spread * np.sqrt(1 / len(labelled_proba) + 1 / len(missing_proba))
    missing_weight = all_weights[is_missing].sum()
    expected_gap = spread**2 / (rate * (1 - rate) + 1e-12) * excess[k] / missing_weight
    if rate - missing_proba[:, k].mean() > expected_gap / 2 or expected_gap <= 1.5 * error:
        yield Violation(
            LATE_LABELS,
            f"{percent(is_missing.mean())} of the labels are missing, and the rest have more of "
            f"{examples([prediction.reading.classes[k]])} than expected. If that outcome is "
            "reported sooner than others, dropping the unlabelled rows biases the test against a "
            "correct model.",
            _ONLY_OLD_ROWS,
        )


def counts_as_weights_warnings(holdout: Holdout, cases: Cases, options: Options) -> Iterator[str]:
    """Yield a warning if the sample weights look like counts of identical cases.

    A table of counts has a row for each outcome of a cell, or a column with a name like "count".
    """
    weights, name = cases.weights, options.sample_weights
    if weights is None or name is None or cases.are_counted:
        return
    if (weights % 1).any() or weights.max() < 2:
        return
    cells = equal_rows(holdout)
    n_outcomes = len(np.unique(cells * len(holdout.classes) + holdout.labels))
    is_tabulated = n_outcomes == len(cells) and cells.max() + 1 <= 0.75 * len(cells)
    is_named = np.isscalar(name) and _COUNT_NAME.fullmatch(str(name))
    if is_tabulated or is_named:
        yield (
            f"The weights look like counts, but each row is tested as one case: {len(cells):,} in "
            f"all, and not {weights.sum():,.0f}.{HINT}"
        )


def lacking_classes_warnings(model_classes: list[Any], classes: list[Any]) -> Iterator[str]:
    positions = locate(classes, model_classes)
    lacking = [label for label, k in zip(classes, positions, strict=True) if k < 0]
    if lacking:
        yield f"The model lacks the classes {examples(lacking)}, so it gives them probability 0."


def dates_warnings(features: Features) -> Iterator[str]:
    """Yield a warning for each column of dates whose day and month could be exchanged."""
    if features.encoder is None:
        return
    for column in features.encoder.others:
        if column.dates is not None and column.dates.is_ambiguous:
            name = as_frame(features.source).columns[column.position]
            yield (
                f"The dates in {name!r} do not show which part is the day, and were read as "
                f"{column.pattern}. Write them as 2025-01-31 to be sure."
            )


def early_outcomes_violations(
    holdout: Holdout, cases: Cases, options: Options
) -> Iterator[Violation]:
    """Yield a violation if the newest rows nearly all have one label.

    That happens when one outcome is reported sooner than others. ``cases`` has the holdout's rows.
    """
    proba, labels = holdout.as_sampled().distribution(), holdout.labels
    dates = [cases.times] if cases.times else Times.found_in(cases.table, options)
    for date in dates:
        if date.clock is None or date.is_known is None:
            continue
        label = labels[np.argmax(np.where(date.is_known, date.values, -np.inf))]
        is_other = date.is_known & (labels != label)
        last = np.quantile(date.values[is_other], _NEWEST) if is_other.any() else -np.inf
        is_newer = date.is_known & (date.values > last)
        expected = (1 - proba[is_newer, label]).sum()
        if is_other.any():  # if the older rows have few others too, the model is simply wrong
            expected = min(expected, is_other[~is_newer].mean() * is_newer.sum())
        if expected < _FEWEST_NEWER or is_other[is_newer].sum() > expected / 10:
            continue
        # In a batch of newly labelled rows, the older rows' early outcomes are in an earlier batch.
        is_whole = (labels[~is_newer] == label).sum() > proba[~is_newer, label].sum() / 2
        newest = f"The {is_newer.sum():,} newest rows by {examples([date.clock.column])}"
        yield Violation(
            LATE_LABELS,
            f"{newest if is_other.any() else 'The rows'} nearly all have the label "
            f"{examples([holdout.classes[label]])}. If that outcome is reported sooner than "
            "others, the labels are not yet mature, and a correct model looks wrong.",
            _ONLY_OLD_ROWS,
            partial(only_rows, holdout.by_table_row(~is_newer)) if is_whole else None,
        )
        return


def only_rows(is_kept: np.ndarray, holdout: Holdout) -> Holdout:
    """Return the part of the holdout that a mask over the user's table keeps."""
    return holdout.take(np.flatnonzero(is_kept[holdout.rows]))


def untested_rows_violations(dropped: Dropped, n_rows: int, delta: float) -> Iterator[Violation]:
    """Yield a violation for each cause that left out over ``delta / 2`` of the labelled rows.

    Rows that the model cannot predict can hold a misfit of up to their share.
    """
    total = n_rows + dropped.unknown + dropped.unpredicted
    if dropped.unknown > total * delta / 2:
        yield Violation(
            DROPPED_ROWS,
            f"{percent(dropped.unknown / total)} of the labelled rows were left out because their "
            "label is not one of the model's classes.",
            "List the real classes in label_list. Leave out a label that is no outcome, such as a "
            "voided one; a real class that the model lacks is tested as having probability 0.",
        )
    if dropped.unpredicted > total * delta / 2:
        yield Violation(
            DROPPED_ROWS,
            f"{percent(dropped.unpredicted / total)} of the labelled rows were left out because "
            "the model has no prediction for them, and those may be the hard ones.",
            "Make it predict them, or pass only the rows that it is meant for.",
        )
