"""Out-of-fold probabilities, from copies of a scikit-learn estimator that are fitted here."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from ..config import Options
from ..data.frames import require_columns, take_rows
from ..errors import GofError, describe, summarised
from ..holdout.cases import Cases
from ..holdout.folds import is_count, is_splitter
from ..holdout.prediction import Prediction
from ..holdout.selection import ModelInputs, choose_features
from ..outputs.forms import read_output
from ..progress import progress_bar
from .wrappers import last_step, library_of


def is_estimator(model: Any) -> bool:
    return all(hasattr(model, name) for name in ("get_params", "fit", "predict_proba"))


def require_named_folds(options: Options) -> None:
    """Raise an error if ``cv`` asks for folds, where the scores have been made already."""
    if is_count(options.cv) or is_splitter(options.cv):
        raise GofError(
            "With scores, cv must be the column or the array of each row's fold, since a number or "
            "a splitter may not give the same folds again. Or pass the estimator in their place."
        )


def inputs_of(estimator: Any, table: Any, options: Options) -> Any:
    """Return the columns that the estimator was fitted to, or else those that the options allow."""
    names = getattr(estimator, "feature_names_in_", None)
    if names is not None and isinstance(table, pd.DataFrame):
        require_columns(list(table.columns), list(names), "the model's input")
        return table[list(names)]
    inputs = choose_features(table, replace(options, segments=None, include=None), ModelInputs())
    if options.time_column is None or options.time_column in (options.features or ()):
        return inputs
    return inputs.drop(columns=[options.time_column], errors="ignore")


def refitted(estimator: Any, inputs: Any, cases: Cases, options: Options) -> Prediction:
    """Predict each fold by a copy that is fitted to that fold's training rows."""
    assert cases.folds is not None
    if options.sample_weights is not None:
        raise GofError(
            "It is unclear whether sample_weights should weigh the fits of cv too. Make the "
            "out-of-fold scores yourself, and pass them with each row's fold in cv."
        )
    codes, classes = _in_sorted_order(cases)
    # XGBoost takes only class numbers. Any other may have settings by label, such as class_weight.
    by_number = library_of(last_step(estimator)) == "xgboost"
    proba = np.zeros((len(codes), len(classes)))
    proba[cases.folds.codes < 0] = 1 / len(classes)  # these rows are not tested
    with progress_bar("Cross-validating", len(cases.folds.training), "folds") as bar:
        for k, is_training in enumerate(cases.folds.training):
            training = np.flatnonzero(is_training & (codes >= 0))
            tested = np.flatnonzero(cases.folds.codes == k)
            present, numbers = np.unique(codes[training], return_inverse=True)
            labels = numbers if by_number else np.array(classes)[codes[training]]
            try:
                copy = clone(estimator).fit(take_rows(inputs, training), labels)
                proba[np.ix_(tested, present)] = copy.predict_proba(take_rows(inputs, tested))
            except Exception as error:
                failure = GofError(
                    f"A copy of the model failed on a fold of cv: {describe(error)}. Check that "
                    "it can be fitted to these columns, or choose them with features or exclude."
                )
                summary = f"a copy of it failed on a fold, with a {type(error).__name__}"
                raise summarised(failure, summary) from error
            bar.update()
    plain = Options(classes=classes, drop_bad_labels=options.drop_bad_labels)
    origin = f"{type(last_step(estimator)).__name__}.predict_proba out of fold"
    output = replace(read_output(proba, len(codes), plain), origin=origin)
    columns = list(getattr(inputs, "columns", ()))
    inputs = ModelInputs(columns or None)
    return Prediction.of(output, cases.labels, plain, columns=columns, inputs=inputs)


def _in_sorted_order(cases: Cases) -> tuple[np.ndarray, list[Any]]:
    """Return each row's class number and the classes, in the order of scikit-learn's columns."""
    try:
        classes = sorted(cases.labels.present)
    except TypeError:
        raise GofError("The labels mix numbers and text. Give them one type for cv.") from None
    return cases.labels.encode(classes), classes
