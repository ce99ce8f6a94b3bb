"""How often findings are false, and how often a planted subgroup comes first."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from . import scenarios
from .harness import arguments, quiet_test, table, trials


def planted_level(n: int, rng: np.random.Generator) -> scenarios.Sample:
    s = scenarios.correct()(n, rng)
    region, logit = rng.choice(list("ABCDEFGHIJ"), n), np.log(s.truth[:, 1] / s.truth[:, 0])
    X = pd.DataFrame(s.X).add_prefix("x").assign(region=region)
    return scenarios.draw(X, logit, logit + 1.5 * (region == "C"), rng)


def share(name: str, scenario: scenarios.Scenario, n: int, count: int, column: Any) -> list[Any]:
    def trial(rng: np.random.Generator, seed: int) -> bool:
        options = {"distinguisher": scenarios.NoScores(), "n_folds": 2, "report": True}
        found = quiet_test(scenario(n, rng), seed, **options).findings
        return bool(found) and (column is None or found[0].features == [column])

    return [name, n, count, trials(f"findings {name} {n}", count, trial).mean()]


def main() -> None:
    quick = arguments(__doc__).quick
    correct = [
        ("2 classes", scenarios.correct(), 200),
        ("2 classes", scenarios.correct(), 5000),
        ("5 classes", scenarios.correct(10, 5), 2000),
        ("0.5% event", scenarios.correct(5, shift=-6), 5000),
    ]
    rows = (share(*cell, 1 if quick else 1000, None) for cell in correct)
    table("Correct models", ["setting", "rows", "trials", "any finding"], rows)
    planted = [("a number", scenarios.subgroup, "x5"), ("a category", planted_level, "region")]
    rows = (share(name, f, 5000, 1 if quick else 200, column) for name, f, column in planted)
    table(
        "A planted subgroup",
        ["defined by", "rows", "trials", "first, with that column alone"],
        rows,
    )


if __name__ == "__main__":
    main()
