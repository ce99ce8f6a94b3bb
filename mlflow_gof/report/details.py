"""What a reader finds under the answer: the usual figures, where the misfit is, and its cost."""

from __future__ import annotations

import numpy as np
from scipy.special import logit

from ..diagnostics.calibration import Estimate
from ..holdout.references import SMOOTHED
from ..result import GofResult
from ..stats.formatting import percent, significant
from .sentences import leaks_in_figures, names, rounded_down
from .standing import is_shown_wrong

SCORE_NAMES = {"roc_auc": "AUC", "brier": "Brier score", "log_loss": "log loss"}
# From this weight on the smoothed model on, a good part of the misfit is the model's own noise.
_NOISY = 0.3


def scores_sentence(result: GofResult) -> str:
    scores = result.scores
    parts = [f"{title} {scores[name]:.4g}" for name, title in SCORE_NAMES.items() if name in scores]
    text = ", ".join(parts)
    return f"{text[0].upper()}{text[1:]}." if parts else ""


def noise_sentence(result: GofResult) -> str:
    """Say so if the smoothed model is what showed the misfit."""
    if not is_shown_wrong(result) or result.references.get(SMOOTHED, 0) < _NOISY:
        return ""
    return (
        "A smoothed copy of the model is nearer to the truth, so part of the error is noise from "
        "its training. More regularisation or more training rows would lessen that."
    )


def shows_a_cost(result: GofResult) -> bool:
    """Whether the decision curve has anything to say that can be trusted."""
    curve = result.decision_curve
    if curve is None or not is_shown_wrong(result) or leaks_in_figures(result):
        return False
    if result.verdict == "fail":
        return bool(curve["changed"].any())
    return bool(curve["at_least"].any())


def cost_sentence(result: GofResult) -> str:
    """At the threshold nearest to the event's rate, of those with a proven loss."""
    curve, usual = result.decision_curve, result.calibration
    if curve is None or usual is None or not shows_a_cost(result):
        return ""
    proven = curve[curve["at_least"] > 0]
    if proven.empty:
        return (
            f"A correction would change up to {percent(curve['changed'].max())} of the decisions, "
            "depending on the threshold; these rows do not prove that it would improve them."
        )
    row = proven.loc[
        np.abs(logit(proven["threshold"]) - logit(np.clip(usual.rate, 1e-6, 1 - 1e-6))).idxmin()
    ]
    rows = 1000 if row["at_least"] >= 1e-3 else 100_000
    return (
        f"If you act where the chance of {usual.subject} is over {percent(row['threshold'], 3)}, a "
        f"correction would change {percent(row['changed'])} of the decisions. Its net benefit is "
        f"at least {rounded_down(rows * row['at_least'])} true positives in {rows:,} rows."
    )


def drivers_sentence(result: GofResult) -> str:
    groups = result.explanation.drivers if result.explanation else ()
    if not groups:
        return ""
    parts = [" together with ".join(names([name]) for name in group) for group in groups]
    where = (
        "Taken over all rows, the error"
        if result.findings
        else "The error is spread over many rows, and"
    )
    return f"{where} depends most on {', then on '.join(parts)}."


def calibration_sentence(result: GofResult) -> str:
    usual = result.calibration
    if usual is None:
        return ""
    figures = {
        "slope": usual.slope,
        "intercept": usual.intercept,
        "observed over expected": usual.observed_over_expected,
    }
    parts = [f"{name} {with_interval(found)}" for name, found in figures.items() if found]
    confidence = percent(1 - result.options["alpha"], 3)
    return (
        f"Calibration for {usual.subject}, with {confidence} intervals: "
        f"{', '.join([*parts, f'binned error {significant(usual.ece)}'])}."
    )


def with_interval(found: Estimate) -> str:
    if found.low is None or found.high is None:
        return f"{found.value:.2f}"
    digits = 2 if found.high - found.low > 0.05 else 3
    value, low, high = (f"{round(v, digits) + 0:.{digits}f}" for v in vars(found).values())
    return f"{value} ({low} to {high})"
