"""Findings, confirmed on rows that played no part in choosing them, and the reliability curve.

One half of the rows proposes claims that an event is more, or less, common on some rows than the
model says. The other half tests each claim in that direction, with ``rates.excess_p_value``. A
claim becomes a finding if::

    p_value * number of claims < alpha

and the model's rate is outside of the observed rate's 95% interval. This is sample splitting with
Bonferroni's correction. The search for claims is this project's own.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...config import Options
from ...data.frames import as_frame, take_rows
from ...holdout.holdout import Holdout
from ...stats.binning import quantile_bins
from ...stats.formatting import percent
from ...stats.relevance import correlations, largest
from ...stats.sampling import stream, subsample
from ...stats.weights import of_rows
from ..events import Event, class_text, events_of
from ..rates import Rate, excess_p_value, excess_z, robust_p_value
from .conditions import rule_text
from .finding import Explanation, Finding
from .search import MIN_ROWS, find_subgroups
from .tokens import marked_rows

# These cap the cost of the search, in rows, rows times classes, numeric columns and classes. They
# can hide a finding, but cannot make a false one more likely than alpha.
_MAX_SEARCH_ROWS = 50_000
_MAX_SEARCH_CELLS = 2_000_000
_MAX_COLUMNS = 100
_MAX_SEARCH_CLASSES = 20
# Each further claim raises the Bonferroni factor of all.
_MAX_CLASS_CLAIMS = 3
# Ten bins are a convention. A small table gets fewer, so that each has about 30 rows.
_RELIABILITY_BINS = 10


@dataclass(frozen=True)
class _Claim:
    """A claim that on some rows an event is more, or less, common than the model says."""

    kind: str
    label: int | None  # None for the model's first choice on each row
    rows: np.ndarray
    condition: str = "all rows"
    features: tuple[Any, ...] = ()


def explain(holdout: Holdout, options: Options, event: Event) -> Explanation:
    """Return the findings and the reliability curve, both empty if there are no probabilities."""
    if holdout.proba is None:
        return Explanation([], [], "", holdout.n_rows)
    findings = _findings(holdout, holdout.proba, event.label, options)
    reliability = reliability_of(holdout, event.label)
    return Explanation(findings, reliability, event.name, holdout.n_rows)


def _findings(
    holdout: Holdout, proba: np.ndarray, binary_label: int | None, options: Options
) -> list[Finding]:
    """Propose claims on one half of the rows, and return those that the other half confirms.

    The strongest comes first. ``binary_label`` is the event's class if there are two classes.
    """
    rng = stream(options.seed, "findings")
    split = holdout.splits(2, rng)[-1]
    limit = min(_MAX_SEARCH_ROWS, _MAX_SEARCH_CELLS // len(holdout.classes))
    searched = subsample(np.flatnonzero(split.is_training), max(limit, 200), rng)
    kept = holdout.as_sampled()
    claims = _claims(holdout, kept.distribution(), searched, binary_label)
    scored = []
    for claim in claims:
        events, chances = events_of(holdout, claim.label)
        as_kept = chances if kept is holdout else events_of(kept, claim.label, proba)[1]
        is_excess = excess_z(*(a[claim.rows & split.is_training] for a in (events, as_kept))) > 0
        rows = claim.rows & split.is_held_out
        if rows.sum() < MIN_ROWS // 2:
            continue
        overall = None
        if claim.kind != "subgroup":  # no rows were picked, and readers know the overall rate
            overall = Rate.of(events, chances, holdout.units, of_rows(holdout.weights))
        events, chances, as_kept = events[rows], chances[rows], as_kept[rows]
        units, weights = holdout.units.take(rows), of_rows(holdout.weights, rows)
        directed = (events, as_kept) if is_excess else (~events, 1 - as_kept)
        p_value = excess_p_value(*directed, units)
        if weights is not None:  # that tail is right only if the weights follow the class alone
            excesses = weights * (events - chances) * (1 if is_excess else -1)
            p_value = max(p_value, robust_p_value(excesses, units))
        p_value *= len(claims)
        rate = overall or Rate.of(events, chances, units, weights)
        # The interval takes all rows as alike, so it can be wider than the test needs.
        if p_value < options.alpha and not rate.low <= rate.predicted <= rate.high:
            finding = _finding(claim, rate, p_value, len(events), holdout.classes)
            scored.append((excess_z(*directed), finding))
    return [finding for _, finding in sorted(scored, key=lambda pair: -pair[0])]


def _claims(
    holdout: Holdout, proba: np.ndarray, searched: np.ndarray, binary_label: int | None
) -> list[_Claim]:
    """Return the claims to test, chosen from the labels at the indices ``searched`` alone.

    ``proba`` is (rows, classes), for all rows.
    """
    proba, labels = proba[searched], holdout.labels[searched]
    everywhere = np.ones(holdout.n_rows, bool)
    counts = np.bincount(labels, minlength=proba.shape[1])
    if binary_label is None:
        misses = np.abs(counts - proba.sum(axis=0)) / np.sqrt((proba * (1 - proba)).sum(axis=0) + 1)
        worst = np.argsort(-misses)[:_MAX_CLASS_CLAIMS]
        classes = np.union1d(worst, np.argsort(-counts)[:_MAX_SEARCH_CLASSES])
    else:
        worst = classes = np.array([binary_label])
    claims = [_Claim("class", int(label), everywhere) for label in worst]
    # A model that nearly always picks one class has no confidence apart from that class's rate.
    if np.bincount(proba.argmax(axis=1)).max() < 0.95 * len(proba):
        claims.append(_Claim("confidence", None, everywhere))
    frame = readable_columns(holdout, searched, (labels[:, None] == classes) - proba[:, classes])
    subgroups, logits = find_subgroups(
        frame.iloc[searched], proba, labels, classes, holdout.features.cyclic
    )
    for subgroup in subgroups:
        conditions = subgroup.conditions
        rows = np.all([c.holds(c.variable.bins(frame)) for c in conditions], axis=0)
        text, names = rule_text(conditions, holdout), [c.variable.name for c in conditions]
        claims.append(_Claim("subgroup", subgroup.label, rows, text, tuple(dict.fromkeys(names))))
    texts = {claim.condition for claim in claims}
    for marked in marked_rows(holdout, searched, logits, classes):
        if marked.text not in texts:
            features = (marked.column,)
            claims.append(_Claim("subgroup", marked.label, marked.rows, marked.text, features))
    return claims


def readable_columns(holdout: Holdout, searched: np.ndarray, residuals: np.ndarray) -> pd.DataFrame:
    """Return the user's table, on all the holdout's rows, as a frame to state rules on.

    Of very many numeric columns, it keeps those most correlated with ``residuals``, which belong to
    the rows with indices ``searched``.
    """
    features = holdout.features
    is_whole = features.n_rows == features.source.shape[0]
    table = features.source if is_whole else take_rows(features.source, features.source_rows)
    if sparse.issparse(table):
        closeness = correlations(sparse.csr_matrix(features.numbers[searched]), residuals)
        kept = largest(closeness, _MAX_COLUMNS // 2)
        return pd.DataFrame(table[:, kept].toarray(), columns=[f"x{j}" for j in kept])
    frame = as_frame(table)
    is_number = np.array([getattr(dtype, "kind", "O") in "biuf" for dtype in frame.dtypes], bool)
    if is_number.sum() <= _MAX_COLUMNS:
        return frame
    some = slice(None, None, max(1, len(searched) * frame.shape[1] // 10_000_000))
    numbers = frame.iloc[searched[some]].iloc[:, is_number].to_numpy(float, na_value=np.nan)
    closeness = correlations(np.nan_to_num(numbers, posinf=0, neginf=0), residuals[some])
    is_kept = ~is_number
    is_kept[np.flatnonzero(is_number)[largest(closeness, _MAX_COLUMNS // 2)]] = True
    return frame.iloc[:, is_kept]


def _finding(
    claim: _Claim, rate: Rate, p_value: float, n_confirming_rows: int, classes: list[Any]
) -> Finding:
    """Return a confirmed claim as a finding, with its sentence."""
    label = None if claim.label is None else classes[claim.label]
    n_rows = int(claim.rows.sum())
    predicted, observed, low, high = _percentages(rate)
    if claim.kind == "confidence":
        condition = "overconfident" if rate.observed < rate.predicted else "underconfident"
        says = f"the model gives its first choice {predicted}"
    else:
        condition = claim.condition
        says = f"the model says {predicted} {class_text(label)}"
    rule = (
        f"{condition}: {says}, the data {observed} (95% interval {low[:-1]} to "
        f"{high}), {n_rows:,} rows"
    )
    return Finding(
        rule=rule,
        features=list(claim.features),
        kind=claim.kind,
        condition=condition,
        label=label,
        n_rows=n_rows,
        n_confirming_rows=n_confirming_rows,
        predicted=rate.predicted,
        observed=rate.observed,
        interval=(rate.low, rate.high),
        p_value=p_value,
    )


def _percentages(rate: Rate) -> list[str]:
    """Format the predicted rate, the observed rate and the interval's ends as percentages.

    They get digits enough, up to five, to show that the model's rate is outside of the interval.
    """
    for digits in range(2, 6):
        texts = [percent(v, digits) for v in (rate.predicted, rate.observed, rate.low, rate.high)]
        predicted, _, low, high = (float(text[:-1]) for text in texts)
        if not low <= predicted <= high:
            break
    return texts


def reliability_of(holdout: Holdout, label: int | None) -> list[Rate]:
    """Return the predicted and observed rates in quantile bins of the model's probability."""
    events, chances = events_of(holdout, label)
    n_bins = int(np.clip(holdout.n_rows // 30, 2, _RELIABILITY_BINS))
    bins = quantile_bins(chances, n_bins)
    masks = (bins == k for k in np.flatnonzero(np.bincount(bins)))
    units, weights = holdout.units, holdout.weights
    return [Rate.of(events[m], chances[m], units.take(m), of_rows(weights, m)) for m in masks]
