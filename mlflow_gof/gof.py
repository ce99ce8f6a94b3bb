"""The test itself: one set of fits, three readouts."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from .config import Options
from .distinguishers.choice import choose_procedure
from .distinguishers.protocol import Procedure
from .errors import GofWarning
from .findings.explanation import explain
from .fitting import fit_on, run_fits, score_rows, with_synthetic_labels
from .inputs.holdout import Holdout, build_holdout
from .inputs.labels import Labels
from .inputs.limits import check_enough
from .inputs.outputs import read_output
from .result import GofResult
from .stats.ranks import pick, rank_averaged, rank_sampled
from .stats.readouts import Fold, Readout, combine
from .stats.sampling import assign_folds, stream


def gof_test(
    X: Any,
    y: Any,
    proba: Any,
    classes: Sequence[Any] | None = None,
    *,
    distinguisher: Any = "auto",
    alpha: float = 0.05,
    delta: float = 0.0,
    n_folds: int = 5,
    fold_correction: bool = True,
    groups: Any = None,
    seed: int = 0,
    **options: Any,
) -> GofResult:
    """Test whether a classifier's probabilities are the true ones.

    Parameters
    ----------
    X : table, array, tensor, sparse matrix or None
        Features of rows that the model never saw. ``None`` tests calibration alone.
    y : array
        The true labels.
    proba : array or table
        The model's probabilities: a column per class, or one column for two classes.
    classes : sequence, optional
        The class of each column. By default the columns' names, or else the sorted labels.
    distinguisher : str, estimator or Distinguisher
        ``"auto"``, ``"logistic"``, ``"lasso"``, ``"xgboost"``, ``"lightgbm"``, a scikit-learn
        classifier or regressor, or your own object.
    alpha : float
        The false-alarm rate.
    delta : float
        The misfit to tolerate.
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
        The other options in docs/reference.md, such as ``output`` and ``n_jobs``.

    Returns
    -------
    GofResult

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
    """
    named = {
        "classes": classes,
        "distinguisher": distinguisher,
        "alpha": alpha,
        "delta": delta,
        "n_folds": n_folds,
        "fold_correction": fold_correction,
        "groups": groups,
        "seed": seed,
    }
    parsed = Options.parse({**named, **options})
    labels = Labels.read(y)
    check_enough(len(labels.codes), parsed.n_folds)
    output = read_output(proba, len(labels.codes), parsed)
    holdout = build_holdout(X, labels, output, parsed)
    return run_test(holdout, parsed)


@dataclass(frozen=True)
class FoldReadouts:
    sampled: Fold
    averaged: Fold


def run_test(holdout: Holdout, options: Options) -> GofResult:
    holdout = with_synthetic_labels(holdout, options.seed)
    procedure = choose_procedure(options.distinguisher, holdout)
    n_rows, groups = holdout.n_rows, holdout.groups
    folds = assign_folds(n_rows, options.n_folds, groups, stream(options.seed, "folds"))
    halves = assign_folds(n_rows, 2, groups, stream(options.seed, "halves"))
    held_out = [*(folds == k for k in range(options.n_folds)), halves == 1]
    tasks = [
        partial(_test_fold, procedure, holdout, mask, options, index)
        for index, mask in enumerate(held_out)
    ]
    *cross, split = run_fits(tasks, procedure.thread_safe, options.n_jobs)
    is_impossible = [] if holdout.proba is None else pick(holdout.proba, holdout.labels) == 0
    return assemble_result(
        cross,
        split.sampled,
        holdout,
        options,
        n_impossible=int(np.sum(is_impossible)),
    )


def assemble_result(
    cross: Sequence[FoldReadouts],
    split: Fold,
    holdout: Holdout,
    options: Options,
    n_impossible: int,
) -> GofResult:
    pooled = partial(
        combine,
        alpha=options.alpha,
        delta=options.delta,
        fold_correction=options.fold_correction,
        grouped=options.groups is not None,
    )
    headline = pooled([fold.averaged for fold in cross])
    for message in holdout.warnings:
        warnings.warn(message, GofWarning, stacklevel=4)
    return GofResult(
        **{f.name: getattr(headline, f.name) for f in fields(Readout)},
        split=pooled([split]),
        cross=pooled([fold.sampled for fold in cross]),
        n_rows=sum(fold.sampled.n_rows for fold in cross),
        classes=holdout.classes,
        warnings=list(holdout.warnings),
        _options=options.to_dict(),
        _n_dropped=holdout.n_dropped,
        _n_impossible=n_impossible,
        _explanation=explain(holdout, options) if options.report else None,
    )


def _test_fold(
    procedure: Procedure, holdout: Holdout, is_held_out: np.ndarray, options: Options, index: int
) -> FoldReadouts:
    rng = stream(options.seed, "fits", index)
    scorer = fit_on(procedure, holdout, np.flatnonzero(~is_held_out), rng)
    rows = holdout.take(np.flatnonzero(is_held_out))
    scores = score_rows(scorer, rows)
    tie_breakers = stream(options.seed, "ties", index).random((rows.n_rows, 2))
    ranked = rank_sampled(scores, rows.labels, rows.synthetic, tie_breakers)
    sampled = Fold.from_rows(ranked, rows.groups)
    is_split = index == options.n_folds
    if rows.proba is None or is_split:
        return FoldReadouts(sampled, sampled)
    averaged = Fold.from_rows(rank_averaged(scores, rows.labels, rows.proba), rows.groups)
    return FoldReadouts(sampled, averaged)
