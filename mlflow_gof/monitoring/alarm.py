"""When the monitor alarms. ``MonitorState.after`` applies this rule to each batch.

After each batch, the series' evidence is compared with ``1 / alpha``. The alarm is raised once it
gets there, and stays on.

**Independent rows.** With ``E`` the e-process of all classes (see ``e_process``), ``E_k`` that of
rare class k, and ``s = _CLASSES_SHARE``,

    evidence = rows = (1 - s) * E + s * sum_k E_k / number of classes

or ``E`` alone if classes are not tested separately. A weighted mean of e-processes is an e-process,
so a false alarm has probability at most ``alpha``.

**A series in time.** One period's rows may share an effect, such as the weather, which ``rows``
would take for a misfit. So each of a period's measures (see ``period_learner``) gets the evidence
that its mean has left the tolerance and stayed outside (see ``change_point``), and

    periods = max(learned, first choice, max over classes / number of classes)
    evidence = max(periods, rows / 2) if the periods admit the rows, and else periods

The periods admit the rows if all of these hold:

1. There are at least ``_CALM_PERIODS`` of them.
2. They are not overdispersed. While they are, ``rows`` is also set back to zero.
3. Some measure is beyond the tolerance even without its worst periods (``_has_lasted``).

The rule in time is this project's own. That its false alarms stay near ``alpha`` rests on
simulation (``benchmarks.time_order``).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import log

import numpy as np
from scipy import special

from ..stats.uncertainty import strict_tolerance
from .change_point import log_evidence_by_start
from .period_sums import LEARNED, PeriodSums

LOOK_BACK = 16  # batches up to an alarm that are taken to have raised it; it seldom takes more
# The share of alpha for rare classes. More finds their errors sooner, and all others later.
_CLASSES_SHARE = 0.2
# The periods without overdispersion that are needed before the rows' e-values count: ten to test
# for it, and three for an error to last. Fewer would alarm sooner, but miss more period effects.
_CALM_PERIODS = 13
# A run of this many periods beyond the tolerance comes to under 1 healthy period in 100, so the
# user is told of it even before the evidence suffices.
_LONG_RUN = 6
# A floor on the log evidence, since JSON cannot hold -inf.
_NO_EVIDENCE = -30.0


@dataclass(frozen=True)
class PeriodEvidence:
    """The evidence of a series' periods up to one batch, which is stored with that batch."""

    log_evidence: float  # of an error that lasts
    is_overdispersed: bool
    admits_rows: bool  # whether the rows' e-values may raise the alarm
    n_periods: int
    latest: float  # the batch's own last period
    onset: float  # the period in which a change most likely began
    n_usable: int | None = None  # periods, once thin ones are merged; None if not recorded
    is_long_beyond: bool = False  # the last _LONG_RUN of those are all beyond the tolerance


def raises_alarm(log_evidence: float, alpha: float) -> bool:
    return log_evidence >= -log(alpha)


def combined_evidence(
    overall: float, by_class: Sequence[float], n_classes: int, periods: PeriodEvidence | None
) -> float:
    """Return the log of the series' ``evidence``, from the logs of ``E`` and each ``E_k``.

    ``n_classes`` is 0 if classes are not tested separately, and ``periods`` is ``None`` for
    independent rows.
    """
    rows = overall
    if n_classes:
        shares = [1 - _CLASSES_SHARE, *[_CLASSES_SHARE / n_classes] * len(by_class)]
        rows = float(special.logsumexp([overall, *by_class], b=shares))
    if periods is None:
        return rows
    return max(periods.log_evidence, rows - log(2) if periods.admits_rows else -np.inf)


def cancels_rows(periods: PeriodEvidence | None) -> bool:
    """Return whether the rows' e-values are set back to zero.

    Rows of overdispersed periods are not independent, so their e-values are not valid.
    """
    return periods is not None and periods.is_overdispersed


def period_evidence(
    series: PeriodSums, delta: float, latest: float, has_rare_classes: bool
) -> PeriodEvidence:
    """Compute the evidence ``periods``, and whether the periods admit the rows.

    ``latest`` is the batch's last time. With ``has_rare_classes``, each class's measure is held to
    a tolerance on that class's scale, of at most ``delta``.
    """
    measures, is_overdispersed = series.measures, series.are_overdispersed()
    deltas = dict.fromkeys(measures, delta)
    for name, sums in measures.items():
        if has_rare_classes and name.startswith("class"):
            # A series stores sums and no probabilities, so the tolerance comes from those.
            # Half a residual has mean square p (1 - p) / 4, and the uncertainty is 2 p (1 - p).
            uncertainty = 8 * sums.squares.sum() / sums.sizes.sum()
            deltas[name] = min(delta, strict_tolerance(uncertainty))
    # The measures overlap, and at most one is near the tolerance, so only classes share alpha.
    n_classes = max(len(measures) - 2, 1)
    by_measure = [
        log_evidence_by_start(sums, deltas[name], series.n_forgotten, two_sided=name != LEARNED)
        - (log(n_classes) if name.startswith("class") else 0)
        for name, sums in measures.items()
    ]
    by_start = max(by_measure, key=special.logsumexp)
    seems_independent = len(series.periods) >= _CALM_PERIODS and not is_overdispersed
    merged_means = {name: sums.merged(sums.starts()).means for name, sums in measures.items()}
    is_long_beyond = any(
        len(means) >= _LONG_RUN and (sign * means[-_LONG_RUN:] > deltas[name]).all()
        for name, means in merged_means.items()
        for sign in ([1] if name == LEARNED else [1, -1])
    )
    return PeriodEvidence(
        log_evidence=max(float(special.logsumexp(by_start)), _NO_EVIDENCE),
        is_overdispersed=is_overdispersed,
        admits_rows=seems_independent and _has_lasted(series, deltas),
        n_periods=series.n_forgotten + len(series.periods),
        latest=latest,
        onset=float(series.periods[np.argmax(by_start)]),
        n_usable=max(map(len, merged_means.values())),
        is_long_beyond=is_long_beyond,
    )


def _has_lasted(series: PeriodSums, deltas: dict[str, float]) -> bool:
    """Return whether a measure's mean is beyond its tolerance in some run of the latest periods.

    The run's two worst periods are left out, so that one short incident is not enough.
    """
    for name, sums in series.measures.items():
        # The learned measure misses an error's first period anyway, so it drops only one.
        signs, n_worst = ([1], 1) if name == LEARNED else ([1, -1], 2)
        excess = np.outer(signs, sums.totals) - deltas[name] * sums.sizes
        for count in range(n_worst + 1, excess.shape[1] + 1):
            if (np.sort(excess[:, -count:])[:, :-n_worst].sum(axis=1) > 0).any():
                return True
    return False
