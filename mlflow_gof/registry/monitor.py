"""When should the model be retrained?"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field
from math import log, log10
from typing import Any

import mlflow
import numpy as np
import pandas as pd
from typing_extensions import Unpack

from ..config import DEFAULT_TOLERANCE, Options
from ..engine.bets import batch_log_e
from ..engine.crossfit import run_test
from ..errors import GofError
from ..keywords import Column, GateOptions, ModelLike
from ..mlflow_internals import autologging_paused
from ..report.artifacts import prefixed
from ..report.text import bullets, paragraphs, wrapped
from ..result import FORMAT_VERSION, GofResult
from ..stats.betting import log_evidence_path
from ..tracking.results import keeping, log_result
from ..tracking.runs import job_run
from ..tracking.sources import Source
from ..tracking.tables import LabelledTable
from .series import Series, digest


@dataclass(frozen=True)
class MonitorStatus:
    """A series after one more batch.

    Attributes
    ----------
    alarm : bool
        Whether the evidence has ever reached the threshold. An alarm stays on.
    log10_evidence, log10_threshold : float
        The evidence that the misfit exceeds ``delta``, and its alarm level, ``1 / alpha``.
    n_batches : int
        Batches counted so far.
    duplicate : bool
        Whether this batch had been counted already.
    result : GofResult or None
        The test of this batch alone, for diagnosis; ``None`` for a duplicate.
    run_id : str
        The run that holds the series.
    """

    alarm: bool
    log10_evidence: float
    log10_threshold: float
    n_batches: int
    duplicate: bool
    run_id: str
    result: GofResult | None = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        result = None if self.result is None else self.result.to_dict()
        return {"format_version": FORMAT_VERSION, **vars(self), "result": result}

    def __str__(self) -> str:
        state = "ALARM. The misfit has exceeded the tolerance." if self.alarm else "No alarm."
        level = (
            f"After batch {self.n_batches}, the log10 of the evidence is "
            f"{self.log10_evidence:.1f}, and the alarm level is {self.log10_threshold:.1f}."
        )
        repeat = " This batch had been counted already." if self.duplicate else ""
        findings = self.result.findings if self.result and self.alarm else []
        return paragraphs(
            wrapped(f"{state} {level}{repeat}"),
            bullets("Findings in this batch", map(str, findings)),
            bullets("Warnings", self.result.warnings if self.result else []),
        )


@autologging_paused()
def monitor(
    model: ModelLike | Source | None,
    data: pd.DataFrame,
    targets: Column,
    *,
    delta: float = DEFAULT_TOLERANCE,
    series: str | None = None,
    batch_id: str | None = None,
    **options: Unpack[GateOptions],
) -> MonitorStatus:
    """Add a batch of newly labelled rows to a model's evidence of misfit.

    Parameters
    ----------
    model : str
        A model URI, or ``None`` if ``data`` holds the probabilities. Each version has its own
        series, so moving an alias starts afresh.
    data : pandas.DataFrame
        Rows that are in no other batch.
    targets : str
        The column of true labels.
    delta : float
        The misfit to tolerate. It and ``alpha`` are fixed for the life of a series.
    series : str, optional
        A name, to keep several series for one model. Needed if the model is not a logged one.
    batch_id : str, optional
        A batch with the same rows as an earlier one is never counted again. With an ID, such as
        the date, neither is a retry whose rows differ.
    **options
        As for :func:`gof_test`.

    Notes
    -----
    A model whose misfit stays within ``delta`` alarms with probability at most ``alpha`` over
    its whole life, however often this is called.
    """
    parsed = Options.parse({**options, "delta": delta})
    labelled, source = LabelledTable.of(data, targets), Source.resolve(model)
    state = Series.find(_series_key(source, series), parsed.alpha, parsed.delta)
    content = _content_digest(data)
    id_digest = None if batch_id is None else digest(str(batch_id))
    if any(batch.is_same(content, id_digest) for batch in state.batches):
        return _status(state, parsed, None)

    holdout = labelled.holdout(source, parsed)
    result, log_e = run_test(holdout, parsed), batch_log_e(holdout, parsed)
    with keeping(result):
        name = " ".join(filter(None, ["gof monitor", source.uri, series]))
        state = state.started(name[:200], source.tags)
        under_series = mlflow.active_run() is None
        tags = {"mlflow.parentRunId": state.run_id} if under_series else {}
        experiment = state.runs[0].info.experiment_id if under_series else None
        name = f"batch {len(state.batches) + 1 if batch_id is None else batch_id}"
        with job_run(name[:200], source, labelled.dataset, tags, experiment) as run:
            log_result(result, run)
            state = state.add(content, id_digest, holdout.n_rows, log_e.tolist())
        return _status(state, parsed, result)


def _status(state: Series, options: Options, result: GofResult | None) -> MonitorStatus:
    evidence = log_evidence_path([np.array(batch.log_e) for batch in state.batches]) / log(10)
    threshold = -log10(options.alpha)
    alarms = np.maximum.accumulate(evidence) >= threshold
    # Batches that arrive at once can change places, which must not withdraw an alarm.
    alarms[-1] |= state.has_alarmed
    if alarms[-1]:
        state.mark_alarm()
    paths = {
        "monitor_log10_evidence": evidence.tolist(),
        "monitor_log10_threshold": [threshold] * len(evidence),
        "monitor_alarm": alarms.astype(float).tolist(),
    }
    state.chart(prefixed(paths, options.metric_prefix))
    return MonitorStatus(
        bool(alarms[-1]),
        float(evidence[-1]),
        threshold,
        len(evidence),
        result is None,
        state.run_id,
        result,
    )


def _series_key(source: Source, series: str | None) -> str:
    model_uuid = getattr(getattr(source.model, "metadata", None), "model_uuid", None)
    if model_uuid is None and source.uri is None and series is None:
        raise GofError(
            'Without a logged model, the series needs a name: pass series="..." (--series).'
        )
    return digest(source.name, source.version, model_uuid or source.uri, series)


def _content_digest(data: pd.DataFrame) -> str:
    """Blind to the order of rows and columns, which a rerun of a query may change."""
    hashes = np.zeros(len(data), dtype=np.uint64)
    for position in np.argsort([str(name) for name in data.columns], kind="stable"):
        column = data.iloc[:, position]
        if pd.api.types.is_numeric_dtype(column):
            # Single precision, since a trip through a text file can move the last digit.
            values = column.to_numpy(dtype=float, na_value=np.nan)
            values = np.where(values == np.rint(values), values, values.astype(np.float32))
        else:
            values = column.astype(object).map(str, na_action="ignore").fillna("").to_numpy(object)
        hashes = hashes * np.uint64(0x100000001B3) + pd.util.hash_array(values)
    return hashlib.sha256(np.sort(hashes).tobytes()).hexdigest()[:32]
