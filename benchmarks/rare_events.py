"""Verdicts and alarms at the default tolerance, when events are rare."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import scenarios
from .harness import arguments, table, trials
from .jobs import VERDICTS, first_alarm, verdict

RATES = (0.1, 0.01, 0.002)
WRONG = ("odds halved", "odds doubled", "constant", "backwards")
EVENTS_A_BATCH = 50


def verdicts(name: str, scenario: scenarios.Scenario, n: int, count: int) -> list[Any]:
    def trial(rng: np.random.Generator, seed: int) -> list[bool]:
        found = verdict(scenario(n, rng), seed)
        return [found == word for word in VERDICTS]

    return [name, n, count, *trials(f"rare {name} {n}", count, trial).mean(axis=0)]


def alarms(name: str, scenario: scenarios.Scenario, rate: float, length: int, count: int) -> list:
    def trial(rng: np.random.Generator, seed: int) -> float:
        return first_alarm(scenario(round(EVENTS_A_BATCH / rate), rng) for _ in range(length))

    events = EVENTS_A_BATCH * trials(f"rare monitor {name}", count, trial)
    return [name, count, np.isfinite(events).mean(), f"{np.median(events):g}"]


def main() -> None:
    quick = arguments(__doc__).quick
    rates = RATES[:1] if quick else RATES
    cells = [
        *(
            (f"{r:.1%}, {m}", scenarios.rare_event(r, m), r)
            for r in rates
            for m in ("correct", *WRONG)
        ),
        *(
            (f"10 classes, 99% right, claims {claim:.2%}", scenarios.sure_of_itself(claim), 0.01)
            for claim in (0.99, 0.9999)
        ),
        *(
            (f"1.5% of three classes, {m}", scenarios.rare_among_common(m), 0.015)
            for m in ("correct", "a few zeros", "never", "odds halved", "constant")
        ),
    ]

    def count(rate: float, name: str) -> int:
        """The largest tables take seconds each, so they get fewer trials."""
        is_large = rate < 0.01 or "classes" in name
        return 1 if quick else 100 if rate == 0.1 else 20 if is_large else 40

    events = 10 if quick else 500
    header = ["model", "rows", "trials", *VERDICTS]
    rows = (verdicts(name, f, round(events / r), count(r, name)) for name, f, r in cells)
    table("check, with 500 events", header, rows)
    few = [(name, f, r) for name, f, r in cells if name.endswith("correct")]
    rows = (verdicts(name, f, round(20 / r), 1 if quick else 50) for name, f, r in few)
    table("check, with 20 events", header, rows)
    rows = (alarms(name, f, r, 1 if quick else 20, 1 if quick else 11) for name, f, r in cells)
    header = ["model", "lifetimes", "alarmed", "median events to the alarm"]
    table(f"monitor, for 20 batches of {EVENTS_A_BATCH} events", header, rows)


if __name__ == "__main__":
    main()
