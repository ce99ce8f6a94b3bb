"""Fit Q, an estimate of the truth that starts from the model's P, and score log P - log Q.

By the Neyman-Pearson lemma, the ratio of P to the truth is the score with the largest AUC between
synthetic and real labels. P is known, so only the truth is estimated:

    logits of Q = logits of P + simple effects + a * trees + b * network

The simple effects are added stagewise (see ``families``). The trees and the network each start from
the result, and ``a`` and ``b`` minimise the log loss on validation rows set aside from the training
rows. The procedure is this project's own. Its constants affect power, not validity, since it never
sees a held-out label.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import optimize, sparse
from scipy.special import expit

from ...features.encoding import Features
from ...holdout.holdout import Holdout
from ...stats.sampling import assign_folds
from ...stats.weights import Weights, among_kept_rows
from ..protocol import Scored
from . import link
from .correction import Correction, Recalibration
from .design import Design
from .effects import REFERENCES, SURFACE, Effects
from .evidence import posterior_weights
from .families import Families
from .families.protocol import CurrentFit
from .families.regressors import Regressors
from .free_curve import fit_free_curve
from .network import Network, fit_network
from .trees import Trees, fit_trees

# A cost cap on the stagewise fit.
_MAX_STEPS = 12
# Fewer rows leave too few to validate trees or a network on.
_MIN_ROWS_FOR_FLEXIBLE = 300
# The log likelihood that trees and network must gain on the validation rows. A lower value finds
# fainter misfit but admits more noise.
_MIN_GAIN = 3.0
# Scores this small, relative to their root mean square, are set to 0. Ranking them would add
# variance to the statistic and next to no AUC. A larger share would also discard real misfit.
_DEAD_ZONE = 0.25
# The score of a label with probability 0. It only has to lie below every other score.
_IMPOSSIBLE = -1e4
# A cost cap on rows x width for the recalibration, which has few coefficients.
_FEW_CELLS = 40_000

Stages = list[tuple[float, Trees | Network]]


@dataclass(frozen=True)
class ResidualScorer:
    """The fitted default distinguisher, which scores ``log P - log Q`` outside a dead zone."""

    correction: Correction
    recalibration: Recalibration
    dead_zone: float

    def __call__(
        self, features: Features, proba: np.ndarray | None, references: Sequence[np.ndarray] = ()
    ) -> Scored:
        assert proba is not None
        log_ratio = self.correction.log_ratio(features, proba, references)
        scores = to_scores(log_ratio, proba, self.dead_zone)
        weights = self.correction.effects.terms.get(REFERENCES, np.zeros(len(references)))
        return Scored(scores, log_ratio, self.recalibration.log_ratio, weights)


def to_scores(log_ratio: np.ndarray, proba: np.ndarray, dead_zone: float) -> np.ndarray:
    """Return the scores for ``log_ratio`` = log P - log Q, with those in the dead zone set to 0.

    Both arrays and the result are (rows, classes).
    """
    scores = np.where(_sizes(log_ratio) > dead_zone, log_ratio, 0.0)
    # A label that the model rules out can only be real, whatever was learned.
    scores[proba == 0] = _IMPOSSIBLE
    return scores


def dead_zone_of(log_ratio: np.ndarray, proba: np.ndarray) -> float:
    """Return the size up to which a score is set to 0, from two (rows, classes) arrays.

        _DEAD_ZONE * sqrt(sum of w min(size, cap)^2 / sum of w)

    With two classes, size is the shift in log odds, ``w = p (1 - p)`` and the cap is 2. With more,
    size is ``|log_ratio|``, ``w = P`` and the cap is 1. The cap keeps a few very large scores from
    hiding the rest.
    """
    if proba.shape[1] == 2:
        weights, cap = proba[:, :1] * proba[:, 1:], 2.0
    else:
        weights, cap = proba, 1.0
    squares = (weights * np.minimum(_sizes(log_ratio), cap) ** 2).sum()
    return max(_DEAD_ZONE * float(np.sqrt(squares / max(weights.sum(), 1e-300))), 1e-12)


def _sizes(log_ratio: np.ndarray) -> np.ndarray:
    """Return each score's magnitude: (rows, classes), or (rows, 1) for two classes.

    Two classes share a size, or the common class of a rare event would never be ranked.
    """
    return np.abs(np.diff(log_ratio) if log_ratio.shape[1] == 2 else log_ratio)


def training_row_limit(n_classes: int, features: Features) -> int:
    """Return the cost cap on a fit's rows, which also bounds rows x classes and rows x columns."""
    width = 1 if sparse.issparse(features.numbers) else max(features.n_columns, 1)
    return max(500, min(100_000, 3_000_000 // n_classes, 50_000_000 // width))


def fit_residual(rows: Holdout, rng: np.random.Generator) -> ResidualScorer:
    """Fit the default distinguisher: the correction, its dead zone, and a recalibration."""
    assert rows.proba is not None
    correction = fit_correction(rows, rng)
    sample = slice(None, None, max(1, rows.n_rows // 2000))
    proba = rows.proba[sample]
    references = [logs[sample] for logs in rows.reference_logs()]
    log_ratio = correction.log_ratio(rows.features.take(sample), proba, references)
    return ResidualScorer(correction, fit_recalibration(rows), dead_zone_of(log_ratio, proba))


def _as_learned(rows: Holdout) -> tuple[np.ndarray, link.Targets, np.ndarray | None]:
    """Return the logits and targets to learn from, and the class weights that moved the logits."""
    assert rows.proba is not None
    proba, by_class, weights = rows.proba, None, None
    if rows.weights is not None:
        # Down-sampled classes only move the logits, which wastes less than weighing their rows.
        split = Weights.of(rows.weights.rows, rows.labels, proba.shape[1])
        proba, by_class = among_kept_rows(proba, split.by_class), split.by_class
        # At this scale a score's variance is its information, as the Bayes factors assume.
        weights = (split.within * split.effective_rows / rows.n_rows).astype(np.float32)[:, None]
    logits = link.to_logits(proba)
    return logits, link.Targets(link.to_targets(rows.labels, logits.shape[1]), weights), by_class


def fit_recalibration(rows: Holdout) -> Recalibration:
    """Fit a temperature, a curve and class biases, with no features."""
    logits, targets, by_class = _as_learned(rows)
    sample = np.arange(0, rows.n_rows, 1 + logits.size // max(_FEW_CELLS, 1000 * logits.shape[1]))
    logits, targets = logits[sample], targets.take(sample)
    effects, offset = _fit_effects(Families(logits), targets)
    return Recalibration(effects, by_class, fit_free_curve(logits, offset, targets))


def fit_correction(rows: Holdout, rng: np.random.Generator) -> Correction:
    """Fit Q: the simple effects, and then trees and a network if there are rows enough."""
    logits, targets, by_class = _as_learned(rows)
    design, inputs = Design.fit(rows.features, logits, targets.residuals(logits), rng)
    disagreements = link.disagreements(rows.reference_logs(), rows.distribution())
    regressors = Regressors(replace(inputs, disagreements=disagreements), rng)
    families = Families(logits, regressors)
    effects, offset = _fit_effects(families, targets)
    flexible: Stages = []
    if rows.n_rows >= _MIN_ROWS_FOR_FLEXIBLE:
        together = rows.units.periods if rows.units.are_in_time else rows.units.groups
        n_folds = 5 if rows.n_rows < 20_000 else 8
        is_validation = assign_folds(rows.n_rows, n_folds, together, rng) == 0
        if not is_validation.all():
            flexible = _fit_flexible(families, effects, offset, targets, is_validation, rng)
    surface = regressors.surface if SURFACE in effects.terms else None
    return Correction(design, regressors.bins.edges, effects, flexible, by_class, surface)


def _fit_effects(families: Families, targets: link.Targets) -> tuple[Effects, np.ndarray]:
    """Add the posterior mean of one more effect at a time, while the evidence favours one.

    With ``E`` the sum over families of prior weight times Bayes factor, a step adds their averaged
    posterior mean, times a length from a line search, times ``E / (1 + E)``. The fit stops when
    ``log E < 1``. With ``log E > 5`` the length may reach 8, because one Newton step falls short
    for a badly wrong model.

    Returns the effects and the corrected (rows, width) logits.
    """
    fitted, logits = Effects(), families.logits.copy()
    for step in range(_MAX_STEPS):
        proposals = families.propose(CurrentFit(targets, link.expected_targets(logits), fitted))
        evidence, weights = posterior_weights(np.array([p.log_evidence for p in proposals]))
        # The first step is always taken: a test gains from the best guess, however weak.
        if step > 0 and evidence < 1.0:
            break
        effects = Effects()
        for index in np.flatnonzero(weights):
            effects.add(proposals[index].effects, weights[index])
        shift = families.shift(effects)
        is_shrunk = any(proposals[index].is_shrunk for index in np.flatnonzero(weights))
        longest = 8.0 if evidence > 5 and not is_shrunk else 1.0
        size = link.best_step(logits, shift, targets, longest)
        size *= float(expit(evidence))
        fitted.add(effects, size)
        logits += size * shift
        if evidence < 1.0:
            break
    return fitted, logits


def _fit_flexible(
    families: Families,
    effects: Effects,
    offset: np.ndarray,
    targets: link.Targets,
    is_validation: np.ndarray,
    rng: np.random.Generator,
) -> Stages:
    """Fit trees and a network, and return them with their weights if they clearly help.

    ``offset`` holds the (rows, width) logits after the simple effects, and ``is_validation`` is
    the (rows,) mask of validation rows. The surface in ``effects`` takes part in the blend, and is
    scaled in place by its weight.
    """
    assert families.regressors is not None
    inputs, held = families.regressors.inputs, np.flatnonzero(is_validation)
    surfaces = []
    if SURFACE in effects.terms:
        # The surface has seen the validation rows, so it is refitted without them for the blend.
        offset = offset - families.regressors.basis @ effects.terms[SURFACE]
        training_targets = link.Targets(targets.values, targets.weighted(~is_validation[:, None]))
        fit = CurrentFit(training_targets, link.expected_targets(offset), effects)
        (surface,) = families.by_name["surface"].propose(fit)
        surfaces = [families.shift(surface.effects)[held]]
    tried = (
        fit_trees(inputs, offset, targets, is_validation),
        fit_network(inputs, offset, targets, is_validation, rng),
    )
    stages, unseen = [stage for stage in tried if stage is not None], inputs.take(held)
    blend = partial(_blend, offset[held], targets.take(held))
    loss, weights = blend([*(stage.shift(unseen) for stage in stages), *surfaces])
    if blend(surfaces)[0] - loss < _MIN_GAIN:
        return []
    if surfaces:
        effects.terms[SURFACE] *= np.float32(weights[-1])
    return [(float(w), stage) for w, stage in zip(weights, stages, strict=False) if w > 0.05]


def _blend(
    offset: np.ndarray, targets: link.Targets, shifts: list[np.ndarray]
) -> tuple[float, np.ndarray]:
    """Minimise the log loss of ``offset + sum of weight * shift``, each of shape (rows, width).

    Returns the loss and the weights. They may reach 1.5, since early stopping shrinks each stage.
    """
    if not shifts:
        return link.total_loss(offset, targets), np.zeros(0)
    stacked = np.stack(shifts).astype(float)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        logits = offset + np.tensordot(weights, stacked, axes=1)
        return link.total_loss(logits, targets), -np.tensordot(stacked, targets.residuals(logits))

    start = np.full(len(shifts), 0.5)
    best = optimize.minimize(loss, start, jac=True, bounds=[(0, 1.5)] * len(shifts), tol=1e-6)
    return float(best.fun), best.x
