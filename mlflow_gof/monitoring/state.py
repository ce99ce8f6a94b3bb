"""What a series keeps of each batch, and its state after each. ``tracking.series`` stores both."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace
from typing import Any

from ..holdout.time.series import Timing
from ..stats.uncertainty import strict_tolerance
from .alarm import PeriodEvidence, cancels_rows, combined_evidence, raises_alarm
from .e_process import EProcess
from .errors import Errors
from .growth import NO_EVIDENCE, Growth, Period
from .period_sums import PeriodSums

# The default tolerance is estimated from the first rows until they hold about 30 expected events,
# each of which adds about 2 here. Then it is fixed, so that the null stays the same.
_SETTLED_UNCERTAINTY = 60.0
# The position in FRACTIONS of the e-values that date the onset. A large fraction returns to zero
# quickly without misfit. The choice does not affect the alarm.
_CUSUM_FRACTION = -2


@dataclass(frozen=True)
class Batch:
    """What a series stores of one batch. A field that was not recorded has its default."""

    n_rows: int
    log_e: list[float]  # of its rows, for each of FRACTIONS
    uncertainty: float = 0.0
    n_classes: int = 0  # if rare ones are held to their own scale
    log_e_by_class: dict[str, list[float]] = field(default_factory=dict)
    timing: Timing | None = None  # the series' choice, once this batch was in
    sums_by_time: dict[str, Any] = field(default_factory=dict)  # by the time's name
    has_stalled: bool = False  # the chosen time
    violations: list[dict[str, str]] = field(default_factory=list)
    period_evidence: PeriodEvidence | None = None  # of the whole series, up to this batch
    rates: list[float] | None = None  # predicted, and observed
    tests_misfit: bool = True  # whether the fields above hold evidence against a tolerance
    # Its comparison with the model's past:
    errors: Errors = field(default_factory=dict)
    changed: dict[str, str] = field(default_factory=dict)  # what has happened to the inputs
    growth: Growth | None = None  # of the whole series, up to this batch
    scores: dict[str, float] = field(default_factory=dict)
    by_identifier: dict[str, str] = field(default_factory=dict)  # see `rescoring`
    # Which batch it is:
    position: int = 0  # batches that its job knew of; with the time, this fixes the order
    time: float = 0.0
    content_digest: str = ""
    sum_digest: str | None = None
    id_digest: str | None = None
    sketch: dict[str, Any] | None = None  # of its rows
    label_counts: dict[str, int] | None = None
    name: str | None = None  # its ID, cut short
    run_id: str | None = None  # which holds its report, and the learners after it

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Batch:
        parts = {"period_evidence": PeriodEvidence, "timing": Timing, "growth": Growth}
        return cls(**stored | {k: part(**stored[k]) for k, part in parts.items() if stored.get(k)})

    @property
    def period_sums(self) -> dict[str, PeriodSums]:
        return {name: PeriodSums.from_dict(sums) for name, sums in self.sums_by_time.items()}

    def as_period(self, number: int) -> Period:
        return Period(number, self.errors, self.changed)

    @property
    def digests(self) -> list[str]:
        """Return the digests that identify the batch, with that of its content first."""
        return [self.content_digest, *filter(None, [self.id_digest, self.sum_digest])]


@dataclass(frozen=True)
class MonitorState:
    """All that later batches need to know of earlier ones."""

    e_process: EProcess = field(default_factory=EProcess)
    has_alarmed: bool = False
    scaling_rows: int = 0
    scaling_uncertainty: float = 0.0  # summed over those rows
    # The CUSUM max(0, rise + log e) of Page (1954), and the batch at which it last left zero.
    rise: float = 0.0
    onset: int | None = None
    by_class: dict[str, list[float]] = field(default_factory=dict)  # each rare class's log E_t
    evidence: float | None = None  # combined, as a log; without it, `e_process` alone counts
    rests_on_one_batch: bool = False  # of an alarm
    growth: float = NO_EVIDENCE  # the log evidence that the errors have grown
    alarm: dict[str, Any] | None = None  # the Growth that accounts for an alarm
    is_by_tolerance: bool = True  # of an alarm; otherwise it is by comparison with the past

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> MonitorState:
        return cls(**{**stored, "e_process": EProcess(**stored["e_process"])})

    @property
    def n_batches(self) -> int:
        return self.e_process.n_batches

    @property
    def log_evidence(self) -> float:
        return max(self.of_misfit, self.growth)

    @property
    def of_misfit(self) -> float:
        """The log evidence of a misfit beyond the tolerance."""
        return self.e_process.log_evidence if self.evidence is None else self.evidence

    def after(self, batch: Batch, alpha: float) -> MonitorState:
        """Return the state after one more batch, with the alarm on if any evidence raises it."""
        if batch.tests_misfit:
            state = self._against_the_tolerance(batch, alpha)
        else:
            evidence = NO_EVIDENCE if self.evidence is None else self.evidence
            state = replace(self, e_process=self.e_process.after(batch.log_e), evidence=evidence)
        if (growth := batch.growth) is None:
            return state
        state = replace(state, growth=growth.log_evidence)
        if self.has_alarmed:
            return state
        if growth.cause == "input" or raises_alarm(growth.log_evidence, alpha):
            return replace(state, has_alarmed=True, alarm=asdict(growth), is_by_tolerance=False)
        has_grown = state.has_alarmed and growth.log_evidence > 0
        return replace(state, alarm=asdict(growth)) if has_grown else state

    def _against_the_tolerance(self, batch: Batch, alpha: float) -> MonitorState:
        e_process, periods = self.e_process.after(batch.log_e), batch.period_evidence
        by_class = self.by_class | {
            name: list(EProcess(self.n_batches, self.by_class.get(name, ())).after(log_e).logs)
            for name, log_e in batch.log_e_by_class.items()
        }
        by_class = {} if cancels_rows(periods) else by_class
        class_evidence = [EProcess(0, logs).log_evidence for logs in by_class.values()]
        updated = replace(
            self.scaled_on(batch.n_rows, batch.uncertainty),
            e_process=e_process,
            by_class=by_class,
            evidence=combined_evidence(
                e_process.log_evidence, class_evidence, batch.n_classes, periods
            ),
            rise=max(0.0, self.rise + batch.log_e[_CUSUM_FRACTION]),
        )
        if self.has_alarmed:
            return updated
        onset = self.onset if self.rise else e_process.n_batches
        if not raises_alarm(updated.of_misfit, alpha):
            return replace(updated, onset=onset)
        alone = EProcess(self.n_batches).after(batch.log_e)
        is_sudden = periods is None and raises_alarm(alone.log_evidence, alpha)
        return replace(updated, onset=onset, has_alarmed=True, rests_on_one_batch=is_sudden)

    def failed_classes(self) -> list[str]:
        """Return the rare classes whose evidence exceeds the overall one, the strongest first."""
        evidence = {name: EProcess(0, logs).log_evidence for name, logs in self.by_class.items()}
        overall = max(self.e_process.log_evidence, self.of_misfit)
        failed = [name for name in evidence if evidence[name] > overall]
        return sorted(failed, key=lambda name: -evidence[name])

    def scaled_on(self, n_rows: int, uncertainty: float) -> MonitorState:
        """Add rows of this mean uncertainty to the default tolerance's estimate, if not settled."""
        if self.scaling_uncertainty >= _SETTLED_UNCERTAINTY:
            return self
        total = self.scaling_uncertainty + n_rows * uncertainty
        return replace(self, scaling_rows=self.scaling_rows + n_rows, scaling_uncertainty=total)

    @property
    def scaled_delta(self) -> float:
        """Return the default tolerance, from the mean uncertainty of the series' first rows."""
        return strict_tolerance(self.scaling_uncertainty / self.scaling_rows)
