"""The family that moves the model towards its references.

With ``d[j]`` the disagreement of reference ``j`` of ``m``, the shift is ``sum of b[j] d[j]``. Under
the prior ``b ~ N(mu, S)``, with ``U`` and ``I`` the score and the information matrix of ``b``::

    posterior mean = mu + (I + S^-1)^-1 (U - I mu)
    log Bayes factor = U' mu - mu' I mu / 2 + ((U - I mu)' (I + S^-1)^-1 (U - I mu)
                       - log det(1 + S I)) / 2

The prior's mean is positive, since the truth mostly lies between two honest estimates of it. That
lets a few hundred labels confirm a disagreement which they could never have found.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..effects import REFERENCES, Effects
from .of_features import FeatureFamily
from .of_logits import at_labels, score_and_information
from .protocol import CurrentFit, Draws, Null, Proposal, Scanner

# The prior mean and standard deviation of the weights' sum. A larger mean finds a noisy model's
# misfit sooner, and loses more where the model is better than its references.
_MEAN, _SPREAD = 0.6, 0.4


class TowardsReferences(FeatureFamily):
    """A shift along each reference's disagreement with the model."""

    def propose(self, fit: CurrentFit) -> Iterator[Proposal]:
        if self.inputs.disagreements is None:
            return
        score, information = score_and_information(self.inputs.disagreements, fit)
        # The prior is on the weights that the whole fit ends with, and not on each step.
        start = fit.effects.terms.get(REFERENCES, np.zeros(len(score)))
        evidence, step = _posterior(score[:, None], information, start)
        effects = Effects({REFERENCES: step[:, 0].astype(np.float32)})
        yield Proposal(float(evidence[0]), effects)

    def scanner(self, null: Null) -> Scanner | None:
        shifts, proba = self.inputs.disagreements, null.proba
        if shifts is None:
            return None
        if shifts.shape[2] == 1:
            shifts = np.concatenate([np.zeros_like(shifts), shifts], axis=2)
        centred = shifts - np.einsum("kij,ij->ki", shifts, proba)[:, :, None]
        information = np.einsum("kij,lij,ij->kl", centred, centred, proba)

        def scan(draws: Draws) -> np.ndarray:
            score = np.array([at_labels(values, draws) for values in centred])
            return _posterior(score, information, np.zeros(len(score)))[0]

        return scan


def _posterior(
    score: np.ndarray, information: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (draws,) log Bayes factors and the (m, draws) mean steps from weights ``start``.

    ``score`` is (m, draws), and ``information`` is (m, m).
    """
    count = len(score)
    mean, variance = _MEAN / count - start, _SPREAD**2 / count
    surprise = score - (information @ mean)[:, None]
    precision = information + np.eye(count) / variance
    further = np.linalg.solve(precision, surprise)
    evidence = mean @ score - mean @ information @ mean / 2
    evidence += ((surprise * further).sum(axis=0) - np.linalg.slogdet(variance * precision)[1]) / 2
    return evidence, mean[:, None] + further
