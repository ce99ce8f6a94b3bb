"""The paper's type-1 table, with and without the fold correction."""

from typing import Any

import numpy as np
from scipy.stats import norm

from benchmarks import peers, scenarios
from benchmarks.harness import arguments, quiet_test, table, trials

# Split, cross-fit and GRASP in Chen and Lei's table 1.
PUBLISHED = {1000: (0.054, 0.048, 0.042), 2000: (0.054, 0.052, 0.040), 3000: (0.044, 0.036, 0.066)}


def row(n: int, count: int) -> list[Any]:
    def trial(rng: np.random.Generator, seed: int) -> list[bool]:
        sample = scenarios.paper()(n, rng)
        printed = quiet_test(sample, seed, distinguisher="logistic", fold_correction=False)
        # The correction only widens the standard error, so the same fits serve for it.
        cross = printed.cross
        corrected = cross.statistic - 0.5 > norm.isf(0.05) * np.sqrt(2) * cross.standard_error
        grasp = peers.rejects(peers.grasp, sample.y, sample.proba, rng)
        return [printed.split.reject, cross.reject, grasp, corrected]

    *rates, corrected = trials(f"type 1, {n}", count, trial).mean(axis=0)
    beside = [
        f"{ours:.3f} ({theirs:.3f})" for ours, theirs in zip(rates, PUBLISHED[n], strict=True)
    ]
    return [n, count, *beside, corrected]


if __name__ == "__main__":
    count = 1 if arguments(__doc__).quick else 500
    header = ["rows", "trials", "split", "cross-fit as printed", "GRASP", "cross-fit corrected"]
    table(
        "Correct models rejected (the paper's figure)", header, (row(n, count) for n in PUBLISHED)
    )
