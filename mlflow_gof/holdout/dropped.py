"""The rows that could not be tested, by cause. The counts add up over parts of a table."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Dropped:
    unlabelled: int = 0
    # Of the rows that have a label:
    unpredicted: int = 0  # by this model
    unpredicted_by_others: int = 0  # only by those that it is compared with
    unknown: int = 0  # of the unlabelled: those whose label is none of the model's classes

    @property
    def total(self) -> int:
        return self.unlabelled + self.unpredicted + self.unpredicted_by_others

    def causes(self) -> list[str]:
        counts = {
            "a missing or unknown label": self.unlabelled,
            "no prediction": self.unpredicted,
            "no prediction from another model": self.unpredicted_by_others,
        }
        return [f"{count:,} rows with {cause}" for cause, count in counts.items() if count]
