"""What changed between two models, as sentences and tables."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..diagnostics.pairs.decisions import ChangedDecisions
from ..diagnostics.pairs.head_to_head import HeadToHead
from ..stats.formatting import counted, percent, shortened, significant
from ..stats.scoring import Gain
from .sentences import joined, retest_sentence

_TITLES = {
    "roc_auc": "AUC",
    "brier": "Brier score",
    "log_loss": "Log loss",
    "accuracy": "Accuracy",
    "recalibrated_brier": "Brier score, both recalibrated",
}
_HIGHER_IS_BETTER = ("roc_auc", "accuracy")
_CAUSES = {
    "calibration": (
        "The gap is one of calibration: little of it is left once both models are recalibrated, "
        "so recalibrating {loser} could close it."
    ),
    "both": (
        "The gap is one of both calibration and discrimination: recalibrating {loser} would "
        "remove most of it, but {winner} would still discriminate better."
    ),
    "discrimination": (
        "The gap is mostly one of discrimination, so recalibrating {loser} would not close it."
    ),
    "unclear": "These rows do not show whether the gap is one of calibration or discrimination.",
}
_MOST_SEGMENTS = 30  # rows of the table; the decided ones come first


@dataclass(frozen=True)
class SideBySide:
    """The sentences and tables that the text and the page show of two models' differences."""

    pair: HeadToHead

    @property
    def titles(self) -> list[str]:
        """Return the two models' names, as the heads of columns."""
        return [name.removeprefix("the ") for name in self.pair.names]

    @property
    def columns(self) -> list[str]:
        return ["Figure", *self.titles, "difference (interval)"]

    @property
    def figures(self) -> list[tuple[str, ...]]:
        """Return a row for each figure: its title, both models' values, and their difference."""
        rows = []
        for name, figure in self.pair.figures.items():
            gain = figure.gain if name in _HIGHER_IS_BETTER else figure.gain.reversed()
            values = (f"{value:.4g}" for value in (figure.first, figure.second))
            rows.append((_TITLES[name], *values, _interval(gain.mean, self._margin(gain))))
        return rows

    @property
    def note(self) -> str:
        """Say how to read the table of figures."""
        first, second = self.pair.names
        return joined(
            f"A difference is the figure of {first} less that of {second}. Each end of its "
            f"interval is a {percent(1 - self.pair.alpha, 3)} bound.",
            retest_sentence(self.pair.retested_for, "These figures", with_causes=False),
        )

    @property
    def cause(self) -> str:
        """Say whether the gap is one of calibration or of discrimination."""
        if self.pair.cause is None:
            return ""
        winner, loser = self.pair.names[:: -1 if self.pair.first_loses else 1]
        return _CAUSES[self.pair.cause].format(winner=winner, loser=loser)

    @property
    def decisions(self) -> str:
        """Say how the two models' decisions differ, under each rule for deciding."""
        return joined(*map(self._changes, self.pair.decisions))

    @property
    def where(self) -> str:
        """Say what the list of rules leaves unsaid."""
        if not self.pair.reliability:  # there was no search
            return ""
        if not self.pair.differences:
            return "No simple rule for where the two differ was confirmed."
        if self.pair.n_searched < self.pair.n_rows:
            return f"The rules come from a sample of {self.pair.n_searched:,} rows."
        return ""

    @property
    def segment_columns(self) -> list[str]:
        return ["Segment", "rows", *self.titles, "difference (interval)", "outcome"]

    @property
    def segments(self) -> list[tuple[str, ...]]:
        """Return both Brier scores in each segment, and whether the first model is better."""
        if (table := self.pair.segments) is None:
            return []
        order = table["outcome"].map({"worse": 0, "better": 1, "undecided": 2, "too small": 3})
        return [
            (
                f"{shortened(row.column)} = {shortened(row.value)}",
                f"{row.n_rows:,}",
                f"{row.first:.4g}",
                f"{row.second:.4g}",
                _interval(-row.gain, row.margin),
                row.outcome,
            )
            for row in table.loc[order.nsmallest(_MOST_SEGMENTS).index.sort_values()].itertuples()
        ]

    @property
    def segments_note(self) -> str:
        """Say how to read the table of segments."""
        count = 0 if self.pair.segments is None else len(self.pair.segments)
        return joined(
            f"Brier scores by segment. The outcome is that of {self.pair.names[0]}, and the bounds "
            "hold for all segments at once.",
            f"{_MOST_SEGMENTS} of the {count:,} are shown." if count > _MOST_SEGMENTS else "",
        )

    def _margin(self, gain: Gain) -> float:
        return gain.margin(self.pair.alpha) if gain.degrees_of_freedom else np.nan

    def _changes(self, changes: ChangedDecisions) -> str:
        """Say how many decisions differ under one rule, and which model decides better."""
        (first, second), sums, threshold = self.pair.names, changes.sums, changes.threshold
        rule = "By the first choice of class"
        if threshold is not None:
            rule = f"At a threshold of {percent(threshold, 3)} for {self.pair.event}"
        if not sums.n_changed:
            return f"{rule}, no decision would change."
        changed = f"{rule}, {sums.n_changed:,} of the decisions ({percent(changes.share)}) differ"
        if threshold in (None, 0.5):
            measure = "accuracy"
            counts = (
                f"{first} is right on {sums.n_first_right:,} of them, and {second} on "
                f"{sums.n_second_right:,}"
            )
        else:
            measure = "net benefit"
            n_events = sums.n_second_right - (sums.n_newly_flagged - sums.n_newly_flagged_events)
            of_first = _flags_alone(first, sums.n_newly_flagged, sums.n_newly_flagged_events)
            of_second = _flags_alone(second, sums.n_changed - sums.n_newly_flagged, n_events)
            counts = f"{of_first}, and {of_second}"
        gains = zip(self.pair.names, (changes.gain, changes.gain.reversed()), strict=True)
        winner = next((name for name, gain in gains if gain.p_value < self.pair.alpha), "neither")
        return f"{changed}: {counts}. In {measure}, {winner} is significantly better."


def _interval(value: float, margin: float) -> str:
    """Format a signed difference, with its interval if the margin is finite and not 0."""

    def signed(number: float) -> str:
        return f"{'+' if number > 0 else ''}{significant(number + 0)}"

    if not (np.isfinite(margin) and margin):
        return signed(value)
    return f"{signed(value)} ({signed(value - margin)} to {signed(value + margin)})"


def _flags_alone(name: str, n_rows: int, n_events: int) -> str:
    rows, events = counted(n_rows, "row", "rows"), counted(n_events, "event", "events")
    return f"{name} alone flags {rows} with {events}"
