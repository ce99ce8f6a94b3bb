"""Validate a model's scores, of shape (rows, columns), and convert them to probabilities."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..errors import RowError, examples

# Numerical guards. The first admits rounding in stored files, such as 1.00001, and the second
# admits the row sums of half-precision output. Wider ones would hide scores of another kind.
SLACK = 1e-3
_SUM_TOLERANCE = 0.01


def as_floats(values: np.ndarray) -> np.ndarray:
    """Convert scores to floats, and refuse text that is not a number.

    Text such as "25%" becomes 0.25, and a blank becomes NaN.
    """
    if values.dtype.kind in "biuf" or values.dtype.name == "bfloat16":
        return values.astype(float, copy=False)
    cells = pd.Series(values.ravel(), dtype=object)
    numbers = pd.to_numeric(cells, errors="coerce").astype(float)
    words = cells[numbers.isna() & cells.notna()].astype(str).str.strip()
    numbers[words.index] = pd.to_numeric(words.str.extract(r"(.*)%$")[0], errors="coerce") / 100
    is_word = numbers.isna() & cells.index.isin(words.index[words != ""])
    unreadable = is_word.to_numpy().reshape(values.shape).any(axis=1)
    refuse_rows(unreadable, values, "are not numbers", "Pass numbers such as 0.25.")
    return numbers.to_numpy().reshape(values.shape)


def in_range(values: np.ndarray) -> bool:
    """Return whether no value lies outside [0, 1] by more than ``SLACK``."""
    return not ((values < -SLACK) | (values > 1 + SLACK)).any()


def are_whole_sums(sums: Any) -> bool:
    """Return whether row sums, of shape (rows,), are all near 1 or all near 100."""
    return any(np.allclose(sums, whole, rtol=0.02) for whole in (1, 100))


def are_percentages(values: np.ndarray, names: list[Any] | None) -> bool:
    """Return whether the scores run from 0 to 100.

    One stray 45 among probabilities is a mistake, and a score of 1.2 is no percentage.
    """
    values = values[~np.isnan(values).any(axis=1)]
    if in_range(values) or not in_range(values / 100) or _codes_among(values):
        return False
    if values.shape[1] > 1 and np.allclose(values.sum(axis=1), 100, rtol=0.1):
        return True
    is_named = bool(names and re.search(r"(?i)pct|percent|%", str(names[0])))
    return is_named or bool(values.max() > 5 and np.mean(values[:, 0] > 1) >= 0.05)


def _codes_among(scores: np.ndarray) -> list[float]:
    """Return the scores outside [0, 1] if they are a few whole numbers among fractions."""
    is_outside = (scores < -SLACK) | (scores > 1 + SLACK)
    if (
        is_outside.sum() < 2
        or len(codes := np.unique(scores[is_outside])) > 3
        or (codes != np.rint(codes)).any()
    ):
        return []
    return codes.tolist() if len(np.unique(scores[~is_outside])) > 2 * len(codes) + 2 else []


def as_chances(scores: np.ndarray, kind: str) -> np.ndarray:
    """Convert scores on the scale ``kind`` to probabilities of the same shape.

    A single logit goes through the logistic function. Several logits or log probabilities in a row
    go through the softmax.
    """
    if kind == "logprobs":
        chances = from_logs(scores)
        return chances if scores.shape[1] == 1 else as_chances(scores, "logits")
    if kind == "logits":
        scores = np.clip(scores, -1e300, 1e300)
        return special.expit(scores) if scores.shape[1] == 1 else special.softmax(scores, axis=1)
    scores = scores / 100 if kind == "percentages" else scores
    fix = "Correct those rows."
    if codes := _codes_among(scores):
        fix = (
            f"If {examples(codes)} stands for a missing score, pass only the rows that have one. "
            "Or make those cells empty, and set drop_bad_labels=True (--drop-bad-labels)."
        )
    elif np.mean((scores < -SLACK) | (scores > 1 + SLACK)) > 0.02:
        fix = "For logits set output='logits', and for log probabilities output='logprobs'."
    refuse_rows((scores < -SLACK).any(axis=1), scores, "are negative", fix)
    refuse_rows((scores > 1 + SLACK).any(axis=1), scores, "are above 1", fix)
    return np.clip(scores, 0.0, 1.0, order="C")


def from_logs(scores: np.ndarray) -> np.ndarray:
    """Exponentiate log probabilities, and refuse any that is above 0 by more than ``SLACK``."""
    fix = "No log probability is. For logits, set output='logits'."
    refuse_rows((scores > SLACK).any(axis=1), scores, "are logs above 0", fix)
    return np.exp(np.minimum(scores, 0))


def are_logs(scores: np.ndarray) -> bool:
    return not (scores > SLACK).any()


def normalised(values: np.ndarray) -> np.ndarray:
    """Divide each row by its sum, in place. Refuse a sum that rounding cannot explain."""
    sums = values.sum(axis=1)
    off = np.abs(sums - 1)
    if (off > _SUM_TOLERANCE).any():
        refuse_rows(
            off > _rounding_tolerance(values),
            values,
            "do not sum to 1",
            "Give one probability for every class and nothing else. For a multilabel model, "
            'test one label at a time, and pick it by name or position with predictions="...".',
        )
    values /= sums[:, None]
    return values


def refuse_rows(is_bad: Any, values: np.ndarray, problem: str, fix: str) -> None:
    """Raise an error that counts the bad rows and shows the first, if there are any."""
    if is_bad.any():
        row = int(np.argmax(is_bad))
        raise RowError(
            f"The probabilities {problem} in {int(is_bad.sum()):,} of {len(values):,} rows. "
            f"The first is row {row}: [{examples(values[row])}]. {fix}"
        )


def _rounding_tolerance(values: np.ndarray) -> float:
    """Return how far from 1 a row can sum if the values were rounded to a few decimals."""
    for decimals in range(1, 6):
        if np.allclose(values, values.round(decimals), rtol=0, atol=1e-7, equal_nan=True):
            worst = 0.5 * values.shape[1] * 10.0**-decimals
            return float(np.clip(worst, _SUM_TOLERANCE, 0.1)) + 1e-6
    return _SUM_TOLERANCE
