"""The subcommands. Heavy imports wait until one runs, so that --help is quick."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ..errors import GofError
from .flags import shared_flags, split_list
from .running import DONE, ERROR, FAILED, INCONCLUSIVE, Outcome, Request, finish, run

_MODEL_HELP = "Model URI. Without one, name the table's --probability-columns."
_returns_flag = click.option(
    "--returns",
    type=click.Choice(["original", "probabilities"]),
    help="What the new model's predict returns: the same as the original's, or a table.",
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="mlflow-gof")
def main() -> None:
    """Test whether a classifier's probabilities are true.

    Results are logged to MLFLOW_TRACKING_URI. Exit status: 0 done or pass, 1 fail, alarm or a need
    for attention, 2 error, 3 inconclusive.
    """


@main.command()
@click.option("--model", help=_MODEL_HELP)
@shared_flags()
def evaluate(model: str | None, **flags: Any) -> None:
    """Measure a model's misfit on a holdout."""

    def job(request: Request) -> Outcome:
        from ..jobs.evaluate import evaluate_table

        source = _resolve(model)
        table, keywords = request.read([source])
        options = replace(request.options, training_data=keywords.get("training_data"))
        result, _, run_id = evaluate_table(source, table, request.targets, options)
        return result, {"run_id": run_id, "metrics": result.metrics}, DONE

    run(job, **flags)


@main.command()
@click.option(
    "--model",
    "models",
    multiple=True,
    help="Model URI, once per model; or a registered model's name, for all its versions.",
)
@click.option(
    "--prediction-columns",
    callback=split_list,
    metavar="A,B,...",
    help="Columns that each hold one model's probabilities.",
)
@shared_flags()
def compare(models: tuple[str, ...], **flags: Any) -> None:
    """Say which model has the best probabilities."""
    columns = flags["prediction_columns"]
    if not models and not columns:
        raise click.UsageError("Give --model or --prediction-columns.")

    def job(request: Request) -> Outcome:
        from ..jobs.compare import compare, model_list

        is_name = len(models) == 1 and "/" not in models[0].removeprefix("models:/")
        listed = models and model_list(models[0] if is_name and "@" not in models[0] else models)
        sources = [_resolve_if_possible(model) for model in listed]
        resolved = [source for source in sources if not isinstance(source, str)]
        table, keywords = request.read(resolved, columns or ())
        outcome = compare(sources or None, table, request.targets, **keywords)
        return outcome, {}, ERROR if outcome.table["error"].notna().any() else DONE

    run(job, **flags)


@main.command()
@click.option("--model", help=_MODEL_HELP)
@click.option(
    "--rule",
    type=click.Choice(["fit", "better"]),
    default="fit",
    show_default=True,
    help="Pass a model that is within the tolerance, or one that is better than the baseline.",
)
@click.option(
    "--baseline",
    help="Model URI, or column of probabilities, that the model must not be worse than "
    "[default for better: the alias's holder].",
)
@click.option(
    "--margin",
    type=float,
    help="Share of the baseline's Brier score to win by. Below 0, the share that may be lost.",
)
@click.option("--tag", is_flag=True, help="Tag the model version with the verdict.")
@click.option("--promote", metavar="ALIAS", help="On a pass, move this alias to the version.")
@shared_flags()
def check(model: str | None, baseline: str | None, **flags: Any) -> None:
    """Pass or fail a model, at a tolerance or against the one that serves."""

    def job(request: Request) -> Outcome:
        from ..jobs.check import check

        source, pinned = _resolve(model), _resolve(baseline) if baseline else None
        other = pinned  # the table is read with the baseline's columns too
        if other is None and flags["rule"] == "better" and flags["promote"] and source.name:
            other = _resolve_if_possible(f"models:/{source.name}@{flags['promote']}")
        sources = [source] if model is None or isinstance(other, str | None) else [source, other]
        table, keywords = request.read(sources, [baseline] if baseline and model is None else [])
        outcome = check(source, table, request.targets, baseline=pinned, **keywords)
        status = {"pass": DONE, "fail": FAILED, "inconclusive": INCONCLUSIVE}[outcome.verdict]
        return outcome, {}, status

    run(job, **flags)


@main.command()
@click.option("--model", help=_MODEL_HELP)
@click.option("--series", help="A name, to start or continue a separate series.")
@click.option("--batch-id", help="A batch with an ID that was seen before is not counted.")
@click.option("--tag", is_flag=True, help="Tag the model version once, when the alarm goes on.")
@shared_flags(
    needs_targets=False,
)
def monitor(model: str | None, **flags: Any) -> None:
    """Add a batch of rows, with or without labels, and alarm if the model has got worse."""

    def job(request: Request) -> Outcome:
        from ..jobs.monitor import monitor
        from ..tracking.promotion import require_version

        source = _resolve(model)
        if flags["tag"]:  # before a large file is read
            require_version(source, "--tag needs")
        outcome = _call(monitor, source, request)
        return outcome, {}, FAILED if outcome.alarm else DONE

    run(job, **flags)


@main.command()
@click.option("--model", required=True, help="Model URI.")
@click.option("--registered-model-name", help="Register the repaired model under this name.")
@_returns_flag
@shared_flags(without=("delta", "odds_factor", "report", "references"))
def repair(model: str, **flags: Any) -> None:
    """Log a copy of a model with corrected probabilities."""

    def job(request: Request) -> Outcome:
        from ..jobs.repair import repair

        return _call(repair, model, request), {}, DONE

    run(job, **flags)


@main.command()
@click.option("--model", required=True, help="URI of the model to correct.")
@click.option(
    "--registered-model-name", required=True, help="A name for the adapted versions alone."
)
@click.option("--promote", metavar="ALIAS", help="Move this alias to the new version.")
@click.option("--batch-id", help="A batch with an ID that was seen before is not learned again.")
@click.option(
    "--keep",
    type=click.IntRange(min=1),
    metavar="N",
    help="Delete adapted versions before the latest N, unless they hold an alias.",
)
@_returns_flag
@shared_flags(without=("delta", "odds_factor", "report", "references"))
def adapt(model: str, **flags: Any) -> None:
    """Learn from a batch of labelled rows, and register the corrected model."""

    def job(request: Request) -> Outcome:
        from ..jobs.adapt import adapt

        return _call(adapt, model, request), {}, DONE

    run(job, **flags)


@main.command()
@click.argument("names", nargs=-1)
@click.option("--model", "models", multiple=True, help="A registered model's name [default: all].")
@click.option("--html", type=click.Path(dir_okay=False), help="Also write a page to this file.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of text.")
def status(
    names: tuple[str, ...], models: tuple[str, ...], html: str | None, as_json: bool
) -> None:
    """Show the last check and the monitor of each version that holds an alias."""

    def work() -> Outcome:
        from ..jobs.status import status
        from ..report.pages import as_page

        overview = status([*names, *models] or None)
        if html is not None:
            Path(html).write_bytes(as_page(overview._repr_html_()))
        return overview, {}, FAILED if overview.needs_attention else DONE

    finish(work, as_json)


def _call(function: Callable[..., Any], model: str | None, request: Request) -> Any:
    """Run a job that takes one model."""
    source = _resolve(model)
    table, keywords = request.read([source])
    return function(source, table, request.targets, **keywords)


def _resolve(model: Any) -> Any:
    """Return the ``ModelSource`` of a URI, which pins an alias to the version that it names now."""
    from ..tracking.sources import ModelSource

    return ModelSource.resolve(model)


def _resolve_if_possible(model: Any) -> Any:
    """Return the model's ``ModelSource``, or the argument itself if it cannot be resolved."""
    try:
        return _resolve(model)
    except GofError:  # compare reports it in the model's row
        return model
