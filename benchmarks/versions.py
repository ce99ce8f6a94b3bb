"""Five ordinary models of each real table, as a registry would hold them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Memory

from .datasets import tabular_model
from .harness import CACHE
from .pairs import classifier, labelled

MODELS = ["logistic", "deep boosting", "tuned boosting", "forest", "network"]
TRAINING_ROWS = 4000
FOR_DESIGN = ["HI", "CPS1988", "DoctorContacts", "diamonds", "MplsStops", "happiness", "yrbss"]
SET_ASIDE = [
    "Fertility2",
    "CPSSW8",
    "VietNamI",
    "nassCDS",
    "GSSvocab",
    "hotel_rates",
    "TV16",
    "labsup",
    "movies",
    "mm_nhis",
]


@dataclass(frozen=True)
class Versions:
    """The rows that trained the models, and the remaining rows with each model's probabilities."""

    training: tuple[pd.DataFrame, np.ndarray]
    X: pd.DataFrame
    y: np.ndarray
    probas: dict[str, np.ndarray]

    def some_rows(self, n_rows: int, rng: np.random.Generator) -> Versions:
        rows = rng.permutation(len(self.y))[:n_rows]
        probas = {name: proba[rows] for name, proba in self.probas.items()}
        return Versions(self.training, self.X.iloc[rows], self.y[rows], probas)

    def other_than(self, model: str) -> list[np.ndarray]:
        return [proba for name, proba in self.probas.items() if name != model]


@Memory(CACHE, verbose=0).cache
def versions_of(table: str) -> Versions:
    X, y = labelled(table)
    training, X, y = (X[:TRAINING_ROWS], y[:TRAINING_ROWS]), X[TRAINING_ROWS:], y[TRAINING_ROWS:]
    fits = {name: tabular_model(classifier(name)).fit(*training) for name in MODELS}
    return Versions(training, X, y, {name: fit.predict_proba(X) for name, fit in fits.items()})
