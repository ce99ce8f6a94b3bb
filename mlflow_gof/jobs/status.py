"""Which of the models that serve need attention?"""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..config import json_rows
from ..report.overview import overview_html, overview_text
from ..result import FORMAT_VERSION
from ..running import as_a_job
from ..tracking.holders import Holder, holders_of, link_to
from ..tracking.promotion import tag_model
from ..tracking.series_summary import SeriesSummary
from ..tracking.sources import ModelSource

# The states, the most urgent first.
_ATTENTION = ["alarm", "alarm in doubt", "failed", "monitor quiet", "never tested"]
_STATES = [*_ATTENTION, "misfit accepted", "inconclusive", "ok", "adapted"]
_COLUMNS = ["model", "version", "aliases", "state", "needs_attention", "gate", "fit"]
_COLUMNS += ["check_age_days", "monitor", "cause", "batch_age_days", "link"]
_DAY, _LONGEST_TAG = 86_400, 250


@dataclass(frozen=True, eq=False)
class Overview:
    """The versions that hold an alias, at a glance.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each version, the most urgent first: ``model``, ``version``, ``aliases``, its
        ``state`` and whether it ``needs_attention``; the last check's verdict in ``gate``, that of
        its fit test in ``fit``, and ``check_age_days``; ``monitor``, its alarm's ``cause``, and
        ``batch_age_days``; and a ``link`` to the run behind the state.
    """

    table: pd.DataFrame

    @property
    def needs_attention(self) -> bool:
        """Whether a version is in alarm, has failed, was never tested, or has a quiet monitor."""
        return bool(self.table["needs_attention"].any())

    def to_dict(self) -> dict[str, Any]:
        """Return the overview as JSON values."""
        values = {"needs_attention": self.needs_attention, "table": json_rows(self.table)}
        return {"format_version": FORMAT_VERSION, **values}

    def __repr__(self) -> str:
        return overview_text(self.table)

    def _repr_html_(self) -> str:
        return overview_html(self.table)


@as_a_job()
def status(models: str | Sequence[str] | None = None) -> Overview:
    """Show the last check and the monitor of each version that holds an alias.

    It runs no model and writes nothing, so it needs only the right to read.

    Parameters
    ----------
    models : str or list of str, optional
        Names of registered models. By default, all.

    Returns
    -------
    Overview
        It prints as a table, and renders as a page in a notebook.

    Raises
    ------
    GofError
        If a name is not registered, or the registry has no aliases.

    Examples
    --------
    >>> import mlflow
    >>> client = mlflow.MlflowClient()
    >>> _ = client.create_registered_model("churn")
    >>> version = client.create_model_version("churn", "s3://models/churn").version
    >>> client.set_registered_model_alias("churn", "champion", version)
    >>> status("churn").table["state"].tolist()
    ['never tested']
    """
    names = [models] if isinstance(models, str) else models
    names = names and list(dict.fromkeys(name.removeprefix("models:/") for name in names))
    rows = [_row(holder, time.time()) for holder in holders_of(names)]
    rows.sort(key=lambda row: (_STATES.index(row["state"]), row["model"], -int(row["version"])))
    return Overview(pd.DataFrame(rows, columns=_COLUMNS))


def tag_status(source: ModelSource) -> None:
    """Keep ``gof.status`` on the source's registered model, so that MLflow's list shows it."""
    assert source.name is not None
    parts = [
        row.state
        + (f" ({row.cause})" if pd.notna(row.cause) else "")
        + f": {row.aliases} v{row.version}"
        for row in status(source.name).table.itertuples()
    ]
    tag_model(source.name, "gof.status", "; ".join(parts)[:_LONGEST_TAG] or "no alias yet")


def _row(holder: Holder, now: float) -> dict[str, Any]:
    source, check = holder.source, holder.check
    row: dict[str, Any] = {"model": source.name, "version": source.version}
    states: dict[str, Any] = {"never tested" if holder.adapts is None else "adapted": None}
    if check is not None:
        row |= {"gate": check.gate, "fit": check.fit}
        row["check_age_days"] = check.run and (now - check.run.info.start_time / 1000) / _DAY
        of_pass = "misfit accepted" if check.fit == "fail" else "ok"
        states = {{"pass": of_pass, "fail": "failed"}.get(check.gate, check.gate): check.run}
    if holder.series:
        run, series = min(holder.series, key=lambda entry: _STATES.index(_state(entry[1], now)))
        state = _state(series, now)
        row["monitor"] = {"ok": "no alarm", "monitor quiet": "quiet"}.get(state, state)
        row |= {"cause": series.cause, "batch_age_days": (now - series.last_batch) / _DAY}
        states = {state: run} | states
    state = min(states, key=_STATES.index)
    return row | {
        "aliases": ", ".join(source.aliases),
        "state": state,
        "needs_attention": state in _ATTENTION,
        "link": states[state] and link_to(states[state]),
    }


def _state(series: SeriesSummary, now: float) -> str:
    if series.cause is not None:
        return "alarm in doubt" if series.is_in_doubt else "alarm"
    return "monitor quiet" if now - series.last_batch > series.wait else "ok"
