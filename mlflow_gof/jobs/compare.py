"""Which version should serve?"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from mlflow.data import Dataset
from typing_extensions import Unpack

from ..analysis import conclude
from ..config import Options, json_rows
from ..core.model_rows import ModelRows
from ..diagnostics.pairs.differences import Difference
from ..diagnostics.pairs.head_to_head import HeadToHead, head_to_head
from ..diagnostics.retests import WinOutcome, retest_win
from ..errors import GofError, summary_of
from ..holdout.holdout import Holdout
from ..holdout.violations import Violation, storable
from ..keywords import AllOptions, Column, DataLike, ModelLike
from ..models.refitting import is_estimator
from ..report.answer import summary
from ..report.artifacts import csv_bytes, json_bytes, prefixed
from ..report.comparison import (
    comparison_files,
    comparison_html,
    comparison_sentence,
    comparison_text,
)
from ..result import FORMAT_VERSION, GofResult
from ..running import as_a_job
from ..stats.scoring import PairedScores
from ..table import Table
from ..tracking.captions import short_name
from ..tracking.permissions import require_logging
from ..tracking.results import Destination, log_files, log_metrics, log_result, saved_if_unlogged
from ..tracking.runs import describe_run, job_run
from ..tracking.sources import ModelSource, registered_versions
from .tables import open_table

_NUMBERS = ["accuracy", "log_loss", "brier", "T", "standard_error", "delta_min", "p_value"]
_COLUMNS = ["model", "version", "aliases", *_NUMBERS, "brier_gap", "brier_gap_margin"]
_COLUMNS += ["run_id", "error", "roc_auc", "algorithm", "date", "is_contender"]


@dataclass(eq=False)
class Comparison:
    """Several models on the same rows.

    Attributes
    ----------
    table : pandas.DataFrame
        A row per model, in the order given; the text and the page list the best first. ``p_value``
        tests a misfit of at most ``delta``. ``brier_gap`` is the distance from the lowest Brier
        score, give or take ``brier_gap_margin``.
        ``error`` says why a model could not be tested. ``algorithm`` and ``date`` are there where
        MLflow knows them.
    best : str or None
        The URI as given, the column or the estimator's text, of the model that beats every other;
        ``None`` if the data cannot tell.
    contenders : list
        The models, named as in ``best``, that no other is shown to beat, the lowest Brier score
        first. The truly best model is among them with probability ``1 - alpha``.
    differences : list
        Confirmed rules for where the model with the lowest Brier score is better or worse than
        the other of ``side_by_side``, each with a ``rule``. Empty with ``report=False``.
    results : list of GofResult or None
        Each row's test.
    run_id : str
        The parent run.
    side_by_side : HeadToHead or None
        The model with the lowest Brier score beside the champion that it would replace, or else
        beside the runner-up, and what changed between them.
    violations : tuple of Violation
        The broken assumptions that withheld a winner, if any did.
    retested_for : tuple of Violation
        The violations for which the winner had to win a retest too.
    options : dict
        The options that were used, as JSON values.
    """

    table: pd.DataFrame
    best: Any
    results: list[GofResult | None] = field(repr=False)
    run_id: str | None = None
    options: dict[str, Any] = field(default_factory=dict, repr=False)
    violations: tuple[Violation, ...] = field(default=(), repr=False)
    retested_for: tuple[Violation, ...] = field(default=(), repr=False)
    contenders: list[Any] = field(default_factory=list)
    side_by_side: HeadToHead | None = field(default=None, repr=False)

    @property
    def differences(self) -> list[Difference]:
        """Confirmed rules for where the two models of ``side_by_side`` differ."""
        return self.side_by_side.differences if self.side_by_side else []

    def to_dict(self) -> dict[str, Any]:
        """Return the outcome as JSON values."""
        return {
            "format_version": FORMAT_VERSION,
            "best": None if self.best is None else str(self.best),
            "contenders": list(map(str, self.contenders)),
            "run_id": self.run_id,
            "table": json_rows(self.table),
            "side_by_side": self.side_by_side and self.side_by_side.to_dict(),
            "differences": [difference.to_dict() for difference in self.differences],
            "options": self.options,
        }

    def __str__(self) -> str:
        return comparison_text(self)

    def _repr_html_(self) -> str:
        return comparison_html(self)


@as_a_job()
def compare(
    models: str | Sequence[ModelLike | ModelSource] | None,
    data: DataLike,
    targets: Column | None = None,
    *,
    prediction_columns: Sequence[Column] | None = None,
    **options: Unpack[AllOptions],
) -> Comparison:
    """Test several models on the same rows, and name the best if the data can tell.

    Parameters
    ----------
    models : list of str, str or None
        Model URIs, or the name of a registered model for all its versions. With the option ``cv``,
        they may be scikit-learn estimators.
    data : table, Spark DataFrame or mlflow.data dataset
        Rows that none of the models saw.
    targets : str
        The column of true labels. A dataset may name it itself.
    prediction_columns : list, optional
        Columns of ``data`` that each hold one model's probabilities. Only the rows that all of
        them cover are used, and none of them is a feature in another's test.
    **options
        As for :func:`gof_test`.

    Returns
    -------
    Comparison
        Each model's scores and test, and the best model if there is one.

    Raises
    ------
    GofError
        If an argument or the data is invalid, or none of the models can be tested.
    LoggingError
        If the work was done, but MLflow did not record it. It holds the result.

    Notes
    -----
    The winner comes from paired tests on the Brier score, corrected for the number of models.
    It never comes from ``delta_min``: two lower bounds cannot be ordered.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> truth = rng.random(2000)
    >>> rows = pd.DataFrame({"y": rng.random(2000) < truth, "right": truth, "low": truth**3})
    >>> compare(None, rows, "y", prediction_columns=["low", "right"]).best
    'right'
    """
    parsed = Options.parse(options)
    columns = [prediction_columns] if isinstance(prediction_columns, str) else prediction_columns
    columns = [] if columns is None else list(dict.fromkeys(columns))
    listed = [] if models is None and columns else model_list(models)
    # Every alias is resolved before any slow work. The errors go by the model's position.
    sources: list[ModelSource] = []
    errors: dict[int, GofError] = {}
    for k, model in enumerate(listed):
        try:
            sources.append(ModelSource.resolve(model))
        except GofError as error:
            sources.append(ModelSource(model))
            errors[k] = error
    sources += [ModelSource(None, column=name) for name in columns]
    require_logging()

    with open_table(data, targets, parsed, isolates_models=True) as table:
        resolved = [source for k, source in enumerate(sources) if k not in errors]
        of_resolved = iter(table.with_models(resolved, parsed))
        outcomes = [errors.get(k) or next(of_resolved) for k in range(len(sources))]
        comparison = _test_and_rank(sources, outcomes, table, parsed)

    parameters = {**comparison.options, "targets": targets}
    if parsed.odds_factor is not None:
        del parameters["delta"]  # it differs by model, and each child run has its own
    best = [
        s for s in sources if comparison.best is not None and _name_as_given(s) == comparison.best
    ]
    verdict = f"{short_name(best[0])} is best" if best else "no winner"
    name = f"{verdict}: gof compare {', '.join(map(short_name, sources))}"
    with saved_if_unlogged(comparison), job_run(name, None, table.dataset, parameters) as parent:
        comparison.run_id = parent.run_id
        stored = replace(comparison, table=comparison.table.assign(error=_summaries(outcomes)))
        comparison.table["run_id"] = stored.table["run_id"] = [
            _log_child(stored, k, source, table.dataset) for k, source in enumerate(sources)
        ]
        files = {
            "comparison.json": json_bytes(stored.to_dict()),
            "comparison_table.csv": csv_bytes(stored.table),
            **(comparison_files(stored, parent.subject) if parsed.report else {}),
        }
        log_files(parent.run_id, prefixed(files, parsed.metric_prefix))
        describe_run(parent.run_id, comparison_sentence(stored))
        counts = {"n_models": len(sources), "n_failed_models": comparison.table["error"].count()}
        log_metrics(Destination(parent.run_id), prefixed(counts, parsed.metric_prefix))
    return comparison


def model_list(models: Any) -> list[Any]:
    """Return ``models`` as a list. A registered model's name stands for all its versions."""
    if isinstance(models, str):
        return list(registered_versions(models.removeprefix("models:/")))
    if not isinstance(models, Sequence | np.ndarray | pd.Series) or len(models) == 0:
        raise GofError(
            "models must be a list of model URIs, or a registered model's name; or None, "
            "with prediction_columns=[...]."
        )
    return list(models)


def _test_and_rank(
    sources: list[ModelSource], outcomes: list[ModelRows | GofError], table: Table, options: Options
) -> Comparison:
    """Test each model that could be run, and rank them by their paired Brier scores.

    ``outcomes`` has each source's rows, or the error that kept it from being run.
    """
    rows: list[dict[str, Any]] = [
        {
            "model": source.label,
            "version": source.version,
            "aliases": ", ".join(source.aliases),
            "error": str(outcome) if isinstance(outcome, GofError) else None,
        }
        for source, outcome in zip(sources, outcomes, strict=True)
    ]
    tested = {k: outcome for k, outcome in enumerate(outcomes) if isinstance(outcome, ModelRows)}
    if not tested:
        reasons = "".join(f"\n- {row['model']}: {row['error']}" for row in rows)
        raise GofError(f"None of the models could be tested.{reasons}")

    paired = table.paired_scores(list(tested.values()))
    samples = [model.sample for model in tested.values()]
    is_contender = [not _is_beaten(k, samples, paired, options.alpha) for k in range(len(tested))]
    winner, win = paired.ranking(options.alpha)[0], WinOutcome()
    if winner is not None:
        win = retest_win(samples, winner, lambda scores: scores.ranking(options.alpha)[0] == winner)
    paired = win.scores or paired
    gains = paired.ranking(options.alpha)[1]

    results: list[GofResult | None] = [None] * len(sources)
    for place, ((k, model), gain) in enumerate(zip(tested.items(), gains, strict=True)):
        results[k] = result = conclude(model, options)
        rows[k].update(
            paired.scores_of(place),
            T=result.statistic,
            standard_error=result.standard_error,
            delta_min=result.delta_min,
            p_value=result.p_value,
            brier_gap=gain.mean,
            brier_gap_margin=gain.margin(options.alpha / max(len(gains), 2)),
            roc_auc=result.scores.get("roc_auc", np.nan),
            algorithm=(loaded := sources[k].model) and loaded.algorithm,
            date=sources[k].date,
            is_contender=is_contender[place],
        )
    scores = pd.DataFrame(rows, columns=_COLUMNS)
    scores["brier_gap_margin"] = scores["brier_gap_margin"].replace(np.inf, np.nan)
    scores["is_contender"] = scores["is_contender"].eq(True)

    best = None
    if winner is not None and not win.violations:
        best = _name_as_given(sources[list(tested)[winner]])
    order = sorted(tested, key=lambda k: rows[k]["brier"])
    contenders = [_name_as_given(sources[k]) for k in order if rows[k]["is_contender"]]
    side_by_side = None
    if len(order) > 1:
        j, k = order[0], _rival(order, sources)
        names = short_name(sources[j]), short_name(sources[k])
        if names[0] == names[1]:
            names = ("model 1", "model 2")  # as the text ranks them
        at_level = replace(options, alpha=paired.pair_level(options.alpha))  # as for contenders
        side_by_side = head_to_head(tested[j], tested[k], names, at_level)
    return Comparison(
        table=scores,
        best=best,
        results=results,
        options={**options.to_dict(), "delta": options.delta or 0.0},
        violations=storable(win.violations),
        retested_for=storable(win.retested_for),
        contenders=contenders,
        side_by_side=side_by_side,
    )


def _rival(order: list[int], sources: list[ModelSource]) -> int:
    """Return the champion that the leader would replace, or else the runner-up."""
    holders = [k for k in order if sources[k].aliases]
    champion = next((k for k in holders if "champion" in sources[k].aliases), None)
    rivals = [k for k in ([champion] if champion is not None else holders) if k != order[0]]
    return (rivals or order[1:])[0]


def _summaries(outcomes: list[ModelRows | GofError]) -> list[str | None]:
    """Return what is stored of each error, whose own message may quote the table's cells."""
    return [
        f"It was not tested, since {summary_of(outcome)}. Pass it to check to see the whole error."
        if isinstance(outcome, GofError)
        else None
        for outcome in outcomes
    ]


def _name_as_given(source: ModelSource) -> Any:
    if source.column is not None:
        return source.column
    is_named = isinstance(source.given, str) or is_estimator(source.given)
    return source.label if is_named else source.given


def _is_beaten(model: int, samples: list[Holdout], scores: PairedScores, alpha: float) -> bool:
    """Return whether another model beats this one by a lead that no broken assumption explains."""

    def holds(retested: PairedScores) -> bool:
        return retested.gain(0, 1).p_value < scores.pair_level(alpha)

    leads = (
        retest_win([samples[k], samples[model]], 0, holds) for k in scores.beaters(model, alpha)
    )
    return any(not lead.violations for lead in leads)


def _log_child(comparison: Comparison, position: int, source: ModelSource, dataset: Dataset) -> str:
    """Log one model's test or error in a child run, and return that run's ID."""
    result, row = comparison.results[position], comparison.table.iloc[position]
    if result is None:
        tags = {"gof.model_uri": source.label, "gof.error": row["error"]}
        with suppress(GofError), job_run(source.label, None, dataset, {}, tags) as child:
            raise GofError(row["error"])  # marks the run as failed
        return child.run_id
    name = f"{result.verdict}: {short_name(source)}"
    with job_run(name, source, dataset, result.options) as child:
        describe_run(child.run_id, summary(result))
        log_result(result, child)
        scores = dict(row[["accuracy", "log_loss", "brier"]])
        log_metrics(child, prefixed(scores, result.options["metric_prefix"]))
    return child.run_id
