"""Which simple effects on the logits exist, and with what prior.

The learner and the exact test both read ``FAMILIES``. To add a family, write its class in
this package, and list it there. The families are this project's own. Their
priors affect power and never validity.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import log

import numpy as np

from ..effects import Effects
from . import of_features, of_logits, of_references
from .protocol import CurrentFit, Family, Proposal
from .regressors import Regressors


@dataclass(frozen=True)
class Prior:
    """A family with its two prior weights.

    ``in_fit`` is its prior odds against no effect, which add up to about 2.8 when every family
    applies. ``in_scan`` is its relative weight in the exact test's statistic, chosen on the design
    tables and the random misfits of the benchmarks. More weight for one takes power from the rest.
    """

    family: type[of_logits.LogitFamily] | type[of_features.FeatureFamily]
    in_fit: float
    in_scan: float


FAMILIES = {
    "temperature": Prior(of_logits.Temperature, 0.3, 0.33),
    "curve": Prior(of_logits.CalibrationCurve, 0.05, 0.01),
    "bias": Prior(of_logits.Biases, 0.15, 0.02),
    "slope": Prior(of_features.Slope, 0.15, 0.22),
    "slopes": Prior(of_features.Slopes, 0.05, 0.01),
    "step": Prior(of_features.Step, 0.15, 0.1),
    "level": Prior(of_features.Level, 0.1, 0.05),
    "levels": Prior(of_features.Profile, 0.08, 0.1),
    "smooth": Prior(of_features.SmoothCurve, 0.12, 0.25),
    "corner": Prior(of_features.Corner, 0.15, 0.3),
    "product": Prior(of_features.Product, 0.05, 0.07),
    "token": Prior(of_features.Tokens, 0.1, 0.03),
    "surface": Prior(of_features.ManySmallEffects, 0.3, 0.28),
    "references": Prior(of_references.TowardsReferences, 1.0, 1.0),
}


class Families:
    """The families on some rows. Without ``regressors``, only those that need no features."""

    def __init__(self, logits: np.ndarray, regressors: Regressors | None = None) -> None:
        self.logits, self.regressors = logits, regressors
        self.by_name: dict[str, Family] = {}
        for name, prior in FAMILIES.items():
            if issubclass(prior.family, of_logits.LogitFamily):
                self.by_name[name] = prior.family(logits)
            elif regressors is not None:
                self.by_name[name] = prior.family(regressors)

    def propose(self, fit: CurrentFit) -> list[Proposal]:
        """Return every family's proposals, with its prior odds included in their evidence."""
        return [
            replace(proposal, log_evidence=log(FAMILIES[name].in_fit) + proposal.log_evidence)
            for name, family in self.by_name.items()
            for proposal in family.propose(fit)
        ]

    def shift(self, effects: Effects) -> np.ndarray:
        """Return what ``effects`` add to these rows' logits, as (rows, width)."""
        if self.regressors is None:
            return effects.calibration_shift(self.logits)
        return self.regressors.shift(effects)
