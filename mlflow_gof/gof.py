"""The way in for arrays, which needs no tracking store."""

from __future__ import annotations

from functools import partial
from typing import Any

from typing_extensions import Unpack

from .analysis import run_test
from .config import Options
from .core.preparing import GivenReferences, Predictor, prepare
from .data.labels import Labels
from .errors import GofError
from .holdout.cases import Cases
from .holdout.prediction import Prediction, as_reference
from .holdout.training_rows import TrainingRows
from .keywords import Classes, Column, DistinguisherLike, InputOptions, Learner, PerRow, TableLike
from .models.refitting import inputs_of, is_estimator, refitted, require_named_folds
from .outputs.forms import read_output
from .result import GofResult
from .running import as_a_job


@as_a_job()
def gof_test(
    X: TableLike | None,
    y: PerRow,
    proba: TableLike | Learner,
    classes: Classes | None = None,
    *,
    distinguisher: DistinguisherLike = "auto",
    alpha: float = 0.05,
    delta: float | None = None,
    n_folds: int = 5,
    fold_correction: bool = True,
    groups: Column | PerRow | None = None,
    seed: int = 0,
    **options: Unpack[InputOptions],
) -> GofResult:
    """Test whether a classifier's probabilities are the true ones.

    Parameters
    ----------
    X : table, array, tensor, sparse matrix or None
        Features of rows that the model never saw. ``None`` tests calibration alone.
    y : array
        The true labels.
    proba : array, table or estimator
        The model's probabilities: a column per class, or one column for two classes. With the
        option ``cv``, they are out of fold, or this is a scikit-learn estimator to fit.
    classes : sequence, optional
        The class of each column. By default the columns' names, or else the sorted labels.
    distinguisher : str, estimator or Distinguisher
        ``"auto"``, ``"logistic"``, ``"lasso"``, ``"xgboost"``, ``"lightgbm"``, a scikit-learn
        classifier or regressor, or your own object.
    alpha : float
        The false-alarm rate.
    delta : float, optional
        The misfit to tolerate. By default ``p_value`` and ``reject`` test a misfit of 0, and the
        verdict uses a tolerance that is scaled to the model's uncertainty.
    n_folds : int
        Folds for cross-fitting.
    fold_correction : bool
        Double the cross-fit variance. ``False`` gives Algorithm 2 as printed, which rejects
        correct models too often.
    groups : array or column name, optional
        Marks rows that are not independent, such as one customer's.
    seed : int
        The same seed gives the same numbers.
    **options
        The other options in docs/reference.md, such as ``output`` and ``n_jobs``. Two give the test
        much more power on a few thousand rows: ``references``, a list or dict of other models'
        probabilities for these rows, and ``training_data``, the ``(X, y)`` that trained the model.

    Returns
    -------
    GofResult
        The verdict, the test's figures and the findings.

    Raises
    ------
    GofError
        If the inputs or options are invalid, too small or too large.

    Notes
    -----
    The misfit ``rho`` is the AUC, less 1/2, of the best rule for telling labels drawn from the
    model from real ones. ``delta_min`` is a lower confidence bound on it, so 0 means that no
    misfit was found, not that there is none.

    References
    ----------
    Chen and Lei, "Evaluating Black-Box Classifiers via Stable Adaptive Two-Sample Inference".

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.special import expit
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(2000, 3))
    >>> y = rng.random(2000) < expit(X[:, 0])
    >>> gof_test(X, y, expit(3 * X[:, 0])).reject
    True

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> truth = rng.random(2000)
    >>> X, y = pd.DataFrame({"risk": truth}), rng.random(2000) < truth
    >>> gof_test(X, y, truth**3).verdict
    'fail'
    """
    in_signature = {
        "classes": classes,
        "distinguisher": distinguisher,
        "alpha": alpha,
        "delta": delta,
        "n_folds": n_folds,
        "fold_correction": fold_correction,
        "groups": groups,
        "seed": seed,
    }
    parsed = Options.parse({**in_signature, **options})
    if parsed.env_manager != "local":
        raise GofError("env_manager restores a model's environment, and gof_test runs no model.")
    labels = Labels.read(y)
    cases = Cases.read(X, labels, parsed)
    if cases.folds is not None and is_estimator(proba):
        prediction = refitted(proba, inputs_of(proba, cases.table, parsed), cases, parsed)
    else:
        require_named_folds(parsed)
        output = read_output(proba, len(labels.codes), parsed)
        prediction = Prediction.of(output, cases.labels, parsed)
    references = GivenReferences(
        [
            Predictor(
                partial(_read_reference, values, len(labels.codes), parsed), name=name
            ).as_reference(cases)
            for name, values in (parsed.references or {}).items()
        ],
        _read_training_rows(cases, parsed),
    )
    return run_test(prepare(cases, prediction, parsed, references), parsed)


def _read_reference(values: Any, n_rows: int, options: Options, cases: Cases) -> Prediction:
    """Read another model's probabilities for these rows, of which some may be missing."""
    if isinstance(values, str) or callable(values):
        raise GofError("gof_test runs no model. Pass its probabilities for these rows.")
    return as_reference(
        lambda read_as: Prediction.of(read_output(values, n_rows, read_as), cases.labels, read_as),
        options,
    )


def _read_training_rows(cases: Cases, options: Options) -> TrainingRows | None:
    """Read the pair ``(X, y)`` in ``training_data``, if there is one."""
    pair = options.training_data
    if pair is None:
        return None
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise GofError("In gof_test, training_data must be a pair (X, y) of features and labels.")
    return TrainingRows.read(pair[0], pair[1], cases.table, options)
