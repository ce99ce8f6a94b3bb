"""Get a model's prediction for a table, or read the one that the table already holds.

A model is run in batches that grow as far as time and memory allow.
"""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..data.frames import CELL_SHAPE
from ..data.limits import check_probability_size
from ..errors import GofError, examples, summarised, summary_of
from ..holdout.cases import Cases
from ..holdout.prediction import Prediction, with_new_classes
from ..holdout.selection import ModelInputs
from ..outputs.forms import read_columns
from ..outputs.inference import infer_reading
from ..outputs.output import Output, joined
from ..progress import progress_bar
from .caller import Caller
from .loading import Model
from .refitting import inputs_of, is_estimator, refitted, require_named_folds
from .trying_inputs import reacts_to, relies_on

# Batches start small and grow geometrically. Faster growth saves calls, but may overshoot the
# limits below before they are measured.
_FIRST_ROWS = 256
_GROWTH = 8
# Cost caps on one batch: its seconds, so that progress shows; the bytes by which it may raise peak
# memory; and the cells of its output. Higher caps mean fewer calls to the model.
_SECONDS = 3.0
_BYTES = 200_000_000
_MOST_CELLS = 20_000_000


def predict(
    model: Model | None,
    table: Any,
    cases: Cases,
    options: Options,
    *,
    array: Any = None,
    is_alone: bool = True,
) -> Prediction:
    """Run the model on the table, or read the table's predictions if there is no model.

    A table that the user gave as an ``array`` goes to the model as that array. ``is_alone`` is
    false for a model that is compared with others, which may then lack some of the labels.
    """
    columns, labels = list(table.columns), cases.labels
    if model is None:
        require_named_folds(options)
        if not options.prediction_names:
            raise GofError(
                "There is no model, and no column of probabilities was named. Pass a model, or "
                f'predictions="..." or probability_columns=[...] from {examples(columns, 20)}.'
            )
        return Prediction.of(read_columns(table, options), labels, options, columns=columns)
    if cases.folds is not None:
        return _cross_validated(model, table if array is None else array, cases, options)
    if is_estimator(model.loaded):
        raise GofError(
            f"The model is a {type(model.loaded).__name__}. Pass cv to fit copies of it. To test "
            "it as it is, pass a model URI, a loaded pyfunc, or a function such as "
            "model.predict_proba."
        )
    caller, check = model.caller(options), partial(_check_early, cases, options, is_alone)
    if array is not None:
        output, taken, inputs = run_model(caller, array, options, check), [], ModelInputs(columns)
    else:
        taken = caller.columns(columns)
        output = run_model(caller, table if taken == columns else table[taken], options, check)
        # The model may have been released by the time that this is called.
        names = taken if table.attrs.get(CELL_SHAPE) else caller.known_inputs(table[:1])
        inputs = ModelInputs(
            names,
            cache(lambda name: reacts_to(model.caller(options), table, name)),
            lambda name: relies_on(model.caller(options), table, name, names is not None),
        )
    output = replace(output, warnings=(*output.warnings, *model.versions_warnings(options)))
    return Prediction.of(output, labels, options, columns=taken, inputs=inputs)


def _cross_validated(model: Model, table: Any, cases: Cases, options: Options) -> Prediction:
    """Predict by copies of the scikit-learn estimator that the model is, or holds."""
    if is_estimator(model.loaded):
        return refitted(model.loaded, inputs_of(model.loaded, table, options), cases, options)
    caller = model.caller(options)
    if not (isinstance(caller, Caller) and is_estimator(caller.record.raw)):
        error = GofError(
            "cv fits copies of a scikit-learn estimator with predict_proba, in this process, and "
            "this model holds none. Pass the estimator itself, or its out-of-fold scores."
        )
        raise summarised(error, "it holds no scikit-learn estimator for cv to fit")
    return refitted(caller.record.raw, caller.inputs_from(table), cases, options)


def run_model(
    caller: Caller,
    table: Any,
    options: Options,
    check: Callable[[Output], None] | None = None,
    *,
    is_part: bool = False,
) -> Output:
    """Predict for every row, in batches.

    ``check`` sees the output on a few rows before the rest are run. If a later batch fails, the
    predictions so far are saved to a file. For a part of a larger table (``is_part``), on a machine
    that the user cannot reach, nothing is saved.
    """
    n_rows, done = table.shape[0], 0
    parts: list[Output] = []
    with progress_bar("Predicting", n_rows, "rows") as bar:
        probed = caller.begin(table)
        if probed.output is not None and check is not None:
            check(probed.output)
        first_rows = _FIRST_ROWS * _GROWTH if is_part else _FIRST_ROWS
        limits = [first_rows, _SECONDS / max(probed.seconds_a_row, 1e-9)]
        if probed.output is not None:
            limits.append(_MOST_CELLS / probed.output.width)
        by_memory = np.inf
        while done < n_rows:
            size = int(np.clip(min(limits), 1, options.batch_size))
            size = n_rows if probed.answers_for_all_rows else min(size, n_rows - done)
            start = time.perf_counter()
            try:
                part, peak_rise = caller.output(done, done + size)
            except GofError as error:
                if is_part or not parts:
                    raise
                failure = GofError(f"{error} {_save_partial(parts)}")
                raise summarised(failure, summary_of(error)) from error.__cause__
            parts.append(part)
            check_probability_size(n_rows, part.values.shape[1])
            done += size
            bar.update(size)
            if peak_rise > _BYTES / 10:
                by_memory = min(by_memory, size * _BYTES / peak_rise)
            limits = [size * _GROWTH, _MOST_CELLS / part.width]
            # A model that samples from one seed would give other labels in other batches.
            if options.output != "sampled":
                limits += [by_memory, size * _SECONDS / max(time.perf_counter() - start, 1e-9)]
    return joined(parts)


def _save_partial(parts: list[Output]) -> str:
    """Save the predictions so far to a file, and return a sentence that names it."""
    output = joined(parts)
    names = output.names or output.classes or []
    is_named = len(set(map(str, names))) == output.values.shape[1]
    frame = pd.DataFrame(output.values, columns=names if is_named else None).rename(columns=str)
    if output.returned_labels is not None:
        frame = frame.join(pd.DataFrame(output.returned_labels).add_prefix("label_"), rsuffix="_")
    frame = frame.infer_objects()
    as_text = {name: "string" for name, kind in frame.dtypes.items() if kind.kind == "O"}
    frame = frame.astype(as_text)
    with tempfile.NamedTemporaryFile(
        prefix="gof_predictions_", suffix=".parquet", delete=False
    ) as file:
        frame.to_parquet(file)
    return f"The predictions for the first {len(frame):,} rows are saved in {file.name}."


def _check_early(cases: Cases, options: Options, is_alone: bool, output: Output) -> None:
    """Check the output on a few rows, and refuse only what more rows could not change."""
    if options.gives_labels or not _can_be_judged(output):
        return
    reading = infer_reading(output, cases.labels, options)
    if reading.form == "columns" and reading.order in ("named", "given") and is_alone:
        if not options.drop_bad_labels:
            cases.require_among(with_new_classes(reading, options))
    elif not is_alone:
        cases.require_some_among(reading.classes)
    try:
        reading.probabilities(output.take(slice(1)), allow_gaps=True)
    except GofError:  # the first row is wrong, and the others tell best why
        try:
            reading.probabilities(output, allow_gaps=True)
        except GofError as error:
            raise GofError(f"On a sample of the rows: {error}") from None


def _can_be_judged(output: Output) -> bool:
    """Return whether the output on a few rows is enough to infer a reading from.

    A few rows of a rare event's probabilities can pass for hard labels, or hide percentages.
    """
    if pd.isna(output.values).all():
        return False
    if output.values.shape[1] > 1 or output.returned_labels is not None:
        return True
    numbers = pd.to_numeric(pd.Series(output.values[:, 0]), errors="coerce").astype(float).dropna()
    if (numbers > 1).any() and (numbers >= 0).all():
        return False
    return not numbers.isin([0, 1]).all() or output.values.dtype.kind != "f"
