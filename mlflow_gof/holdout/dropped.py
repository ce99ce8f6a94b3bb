"""The rows that could not be tested, by cause. The counts add up over parts of a table."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Dropped:
    """The numbers of rows that could not be tested.

    Attributes
    ----------
    unlabelled : int
        Rows whose label is missing or unknown.
    unpredicted : int
        Labelled rows for which this model has no prediction.
    unpredicted_by_others : int
        Labelled rows that this model predicts, but one that it is compared with does not.
    unknown : int
        Those of the ``unlabelled`` rows whose label is none of the model's classes, unless the user
        has listed the classes.
    total : int
        All rows that were left out for these causes.
    """

    unlabelled: int = 0
    unpredicted: int = 0
    unpredicted_by_others: int = 0
    unknown: int = 0

    @property
    def total(self) -> int:
        return self.unlabelled + self.unpredicted + self.unpredicted_by_others

    def causes(self) -> list[str]:
        """Return a phrase, such as "12 rows with no prediction", for each cause that occurred."""
        counts = {
            "a missing or unknown label": self.unlabelled,
            "no prediction": self.unpredicted,
            "no prediction from another model": self.unpredicted_by_others,
        }
        return [f"{count:,} rows with {cause}" for cause, count in counts.items() if count]
