"""What a reader finds under the answer: the usual figures, where the misfit is, and its cost."""

from __future__ import annotations

import numpy as np
from scipy.special import logit

from ..diagnostics.calibration import Estimate
from ..result import GofResult
from ..stats.formatting import percent, significant
from .conclusion import is_shown_wrong
from .sentences import names, rounded_down

SCORE_NAMES = {"roc_auc": "AUC", "brier": "Brier score", "log_loss": "log loss"}
# The share of the Brier score that smoothing must save. With less, a large table would show an
# additive model's slight gain from shrinkage, and call that noise.
_NOISY = 0.005


def scores_sentence(result: GofResult) -> str:
    """List the AUC, Brier score and log loss, as far as the result has them."""
    scores = result.scores
    parts = [f"{title} {scores[name]:.4g}" for name, title in SCORE_NAMES.items() if name in scores]
    text = ", ".join(parts)
    return f"{text[0].upper()}{text[1:]}." if parts else ""


def noise_sentence(result: GofResult) -> str:
    """Say so if the smoothed model scores better than the model, which is then noisy."""
    has_fallback = result.formula is not None and result.formula.fallback is not None
    if not is_shown_wrong(result) or result.smoothing_gain < _NOISY or has_fallback:
        return ""
    return (
        f"A smoothed copy of the model has a Brier score that is {percent(result.smoothing_gain)} "
        "lower, so part of the error is noise from its training. "
        "More regularisation or more training rows would lessen that."
    )


def shows_a_cost(result: GofResult) -> bool:
    """Return whether the decision curve shows a cost that can be trusted."""
    curve = result.decision_curve
    if curve is None or not is_shown_wrong(result):
        return False
    if result.verdict == "fail":
        return bool(curve["changed"].any())
    return bool(curve["at_least"].any())


def cost_sentence(result: GofResult) -> str:
    """Say how many decisions a correction would change, and its net benefit if that is proven.

    Of the thresholds with a proven loss, the one nearest to the event's rate is reported.
    """
    curve, calibration = result.decision_curve, result.calibration
    if curve is None or calibration is None or not shows_a_cost(result):
        return ""
    proven = curve[curve["at_least"] > 0]
    if proven.empty:
        return (
            f"A correction would change up to {percent(curve['changed'].max())} of the decisions, "
            "depending on the threshold; these rows do not prove that it would improve them."
        )
    rate = np.clip(calibration.rate, 1e-6, 1 - 1e-6)
    row = proven.loc[np.abs(logit(proven["threshold"]) - logit(rate)).idxmin()]
    per_rows = 1000 if row["at_least"] >= 1e-3 else 100_000
    return (
        f"If you act where the chance of {calibration.subject} is over "
        f"{percent(row['threshold'], 3)}, a correction would change {percent(row['changed'])} of "
        f"the decisions. Its net benefit is at least {rounded_down(per_rows * row['at_least'])} "
        f"true positives in {per_rows:,} rows."
    )


def drivers_sentence(result: GofResult) -> str:
    """Name the columns on which the error depends most, the strongest first."""
    groups = result.explanation.drivers if result.explanation else ()
    if not groups:
        return ""
    parts = [" together with ".join(names([name]) for name in group) for group in groups]
    if result.findings:
        where = "Taken over all rows, the error"
    else:
        where = "The error is spread over many rows, and"
    return f"{where} depends most on {', then on '.join(parts)}."


def calibration_sentence(result: GofResult) -> str:
    """List the calibration figures, with their intervals."""
    calibration = result.calibration
    if calibration is None:
        return ""
    figures = {
        "slope": calibration.slope,
        "intercept": calibration.intercept,
        "observed over expected": calibration.observed_over_expected,
    }
    parts = [f"{name} {with_interval(estimate)}" for name, estimate in figures.items() if estimate]
    confidence = percent(1 - result.options["alpha"], 3)
    return (
        f"Calibration for {calibration.subject}, with {confidence} intervals: "
        f"{', '.join([*parts, f'binned error {significant(calibration.ece)}'])}."
    )


def with_interval(estimate: Estimate) -> str:
    """Format an estimate, with its interval in brackets if it has one."""
    if estimate.low is None or estimate.high is None:
        return f"{estimate.value:.2f}"
    digits = 2 if estimate.high - estimate.low > 0.05 else 3
    value, low, high = (f"{round(v, digits) + 0:.{digits}f}" for v in vars(estimate).values())
    return f"{value} ({low} to {high})"
