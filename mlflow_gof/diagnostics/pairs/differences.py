"""Confirmed rules for where one model is better or worse than another.

With ``g`` the Brier score that the first model saves on a row, rules are proposed in two ways:

* where the two models' logits differ most, which takes no label, so all rows can confirm the rule;
* where ``g`` departs from its mean on one half of the rows, which the other half must confirm.

A rule is confirmed if the mean of ``g`` on its rows is not 0, and is also beyond that on the other
rows, or beyond twice that if the two have one sign. Both are t tests with Bonferroni's correction
for the number of rules. The search is this project's own.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import hypot
from typing import Any

import numpy as np

from ...config import Options, json_value
from ...core.fitting import at_most
from ...distinguishers.residual import link
from ...holdout.holdout import Holdout, paired_scores_of
from ...holdout.references import Reference
from ...stats.arrays import pick
from ...stats.formatting import significant
from ...stats.sampling import stream
from ...stats.scoring import PairedScores, brier_losses
from ...stats.tails import upper_tail
from ...stats.weights import of_rows
from ..findings.conditions import Condition, rule_text
from ..findings.explanation import readable_columns
from ..findings.search import MIN_ROWS, ConditionScan, grow_rule

# Cost caps on the rows, and on rows x classes.
_MOST_ROWS = 50_000
_MOST_CELLS = 1_000_000
# Each way proposes at most this many rules, since each raises the Bonferroni factor of all.
_MOST_RULES = 3
# A further condition must raise the squared z by this share, or rules would grow long for little.
_LEAST_NARROWING = 0.2
# The logits must differ this many times as much within a rule as outside it.
_LEAST_DISAGREEMENT = 1.5
# A gap that is this many times the other rows' deserves a rule. Near a probability of 1/2
# any gap is larger, so a smaller ratio would give rules for models that differ only by noise.
_LEAST_RATIO = 2.0


@dataclass(frozen=True)
class Difference:
    """A confirmed rule for where the candidate is better or worse than the baseline.

    Attributes
    ----------
    rule : str
        The difference as a sentence.
    condition : str
        The start of the sentence, such as ``"age > 61"``.
    features : list
        The columns that it names.
    is_better : bool
        Whether the candidate is the better model on these rows.
    n_rows : int
        Rows that meet the condition, among those searched.
    candidate, baseline : float
        The two Brier scores, on the rows that confirmed the rule.
    p_value : float
        Corrected for the number of rules tried.
    """

    rule: str
    condition: str
    features: list[Any]
    is_better: bool
    n_rows: int
    candidate: float
    baseline: float
    p_value: float

    def __str__(self) -> str:
        return self.rule

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as JSON values."""
        return {name: json_value(value) for name, value in vars(self).items()}


@dataclass(frozen=True)
class _Claim:
    """A proposed rule that is yet to be tested. ``rows`` is the mask of those that meet it."""

    conditions: tuple[Condition, ...]
    rows: np.ndarray
    confirming: np.ndarray  # the rows that played no part in choosing it
    sign: int | None  # of the first model's gain, if labels suggested one


def find_differences(
    first: Holdout, second: Holdout, subject: str, options: Options
) -> list[Difference]:
    """Return the confirmed rules, the strongest first. ``subject`` names the first model."""
    rng = stream(options.seed, "differences")
    limit = max(min(_MOST_ROWS, _MOST_CELLS // len(first.classes)), 1000)
    if first.n_rows > limit:
        first = at_most(
            limit, replace(first, rows=np.arange(first.n_rows)), np.arange(first.n_rows), rng
        )
        second = replace(first, proba=second.distribution()[first.rows])
    savings = pick(
        brier_losses(second.distribution()) - brier_losses(first.distribution()), first.labels
    )
    if not (first.features.n_columns and savings.any()):
        return []
    distances, everywhere = _logit_distances(first, second), np.ones(first.n_rows, bool)
    frame = readable_columns(first, np.arange(first.n_rows), distances[:, None])
    scan, split = ConditionScan(frame, first.features.cyclic), first.splits(2, rng)[-1]
    if not scan.variables:
        return []

    claims = [
        _Claim(conditions, rows, everywhere, None)
        for conditions, rows, _ in _proposals(scan, distances, everywhere, signs=[1])
        if distances[rows].mean() > _LEAST_DISAGREEMENT * distances[~rows].mean()
    ]
    weights = of_rows(first.weights)
    weighted = savings if weights is None else savings * weights
    claims += [
        _Claim(conditions, rows, split.is_held_out, sign)
        for conditions, rows, sign in _proposals(scan, weighted, split.is_training, signs=[1, -1])
        if sign * weighted[rows & split.is_training].sum() > 0
    ]

    confirmed: list[tuple[_Claim, Difference]] = []
    for claim in claims:
        difference = _test_claim(claim, first, second, subject, len(claims))
        repeats = any(_is_same_place(claim, earlier) for earlier, _ in confirmed)
        if difference is not None and difference.p_value < options.alpha and not repeats:
            confirmed.append((claim, difference))
    differences = [difference for _, difference in confirmed]
    return sorted(differences, key=lambda difference: difference.p_value)


def _logit_distances(first: Holdout, second: Holdout) -> np.ndarray:
    """Return how far apart the two models' logits are on each row."""
    logs = Reference.of("second", second.distribution()).log_proba
    differences = link.disagreements([logs], first.distribution())
    assert differences is not None
    if differences.shape[2] == 1:
        return np.abs(differences[0, :, 0], dtype=float)
    middle = (first.distribution() + second.distribution()) / 2
    return np.einsum("ij,ij->i", middle, np.abs(differences[0]))


def _proposals(
    scan: ConditionScan, values: np.ndarray, searched: np.ndarray, signs: list[int]
) -> Iterator[tuple[tuple[Condition, ...], np.ndarray, int]]:
    """Yield rules under which ``values`` depart from their mean, with their rows and direction.

    Each rule's rows are set aside before the next is sought.
    """
    for _ in range(_MOST_RULES):
        if searched.sum() < 2 * MIN_ROWS or not (spread := values[searched].std()):
            return
        residuals = np.outer((values - values[searched].mean()) / spread * searched, signs)
        variances = np.outer(searched, np.ones(len(signs)))
        single = scan.best(residuals, variances, searched, is_one_sided=True)[0]
        price = max(np.log(len(scan.owners)), _LEAST_NARROWING * single)
        gain, conditions, column, rows = grow_rule(scan, residuals, variances, price, True)
        if gain <= 0 or rows.all():
            return
        yield conditions, rows, signs[column]
        searched = searched & ~rows


def _test_claim(
    claim: _Claim, first: Holdout, second: Holdout, subject: str, n_claims: int
) -> Difference | None:
    """Test a claim on its confirming rows, and return it as a difference with its p-value.

    The p-value is corrected for ``n_claims``, and may be large. Returns None if too few confirming
    rows lie inside the rule or outside it.
    """

    def scores_on(rows: np.ndarray) -> PairedScores:
        parts = [
            replace(model, segments=None).take(np.flatnonzero(rows)) for model in (first, second)
        ]
        return paired_scores_of(parts)

    inside, outside = claim.rows & claim.confirming, ~claim.rows & claim.confirming
    if min(inside.sum(), outside.sum()) < MIN_ROWS // 2:
        return None
    scores = scores_on(inside)
    gain, rest = scores.gain(0, 1), scores_on(outside).gain(0, 1)
    sign = claim.sign or (1 if gain.mean > 0 else -1)
    ratio = _LEAST_RATIO if sign * rest.mean > 0 else 1.0
    beyond_rest = sign * (gain.mean - ratio * rest.mean)
    error = hypot(gain.standard_error, ratio * rest.standard_error)
    p_value = max(
        upper_tail(sign * gain.mean, gain.standard_error, gain.degrees_of_freedom),
        upper_tail(beyond_rest, error, min(gain.degrees_of_freedom, rest.degrees_of_freedom)),
    )
    p_value *= n_claims * (2 if claim.sign is None else 1)

    condition, n_rows = rule_text(claim.conditions, first), int(claim.rows.sum())
    candidate, baseline = (scores.scores_of(model)["brier"] for model in (0, 1))
    rule = (
        f"{condition}: {subject} is {'better' if sign > 0 else 'worse'}, with a Brier score of "
        f"{significant(candidate, 3)} against {significant(baseline, 3)}, {n_rows:,} rows"
    )
    features = list(dict.fromkeys(part.variable.name for part in claim.conditions))
    return Difference(rule, condition, features, sign > 0, n_rows, candidate, baseline, p_value)


def _is_same_place(claim: _Claim, other: _Claim) -> bool:
    """Return whether most of the smaller rule's rows are in the other."""
    return bool(2 * (claim.rows & other.rows).sum() > min(claim.rows.sum(), other.rows.sum()))
