"""The subcommands. Heavy imports wait until one runs, so that --help is quick."""

from __future__ import annotations

from typing import Any

import click

from ..config import Options
from ..errors import GofError
from .flags import shared_flags, split_list
from .running import DONE, ERROR, FAILED, INCONCLUSIVE, Outcome, Request, run

_MODEL_HELP = "Model URI. Without one, name the table's --probability-columns."


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="mlflow-gof")
def main() -> None:
    """Test whether a classifier's probabilities are true.

    Results are logged to MLFLOW_TRACKING_URI. Exit status: 0 done or pass, 1 fail or alarm,
    2 error, 3 inconclusive.
    """


@main.command()
@click.option("--model", help=_MODEL_HELP)
@shared_flags()
def evaluate(model: str | None, **flags: Any) -> None:
    """Measure a model's misfit on a holdout."""

    def job(request: Request) -> Outcome:
        from ..jobs.evaluate import evaluate_table

        source, options = _pinned(model), Options.parse(request.options)
        result, _, run_id = evaluate_table(
            source, request.table([source]), request.targets, options
        )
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
    "columns",
    callback=split_list,
    metavar="A,B,...",
    help="Columns that each hold one model's probabilities.",
)
@shared_flags()
def compare(models: tuple[str, ...], columns: list[str] | None, **flags: Any) -> None:
    """Say which model has the best probabilities."""
    if not models and not columns:
        raise click.UsageError("Give --model or --prediction-columns.")

    def job(request: Request) -> Outcome:
        from ..jobs.compare import compare, model_list

        is_name = len(models) == 1 and "/" not in models[0].removeprefix("models:/")
        listed = models and model_list(models[0] if is_name and "@" not in models[0] else models)
        sources = [_pinned_if_possible(model) for model in listed]
        table = request.table([s for s in sources if not isinstance(s, str)], columns or ())
        outcome = compare(
            sources or None, table, request.targets, prediction_columns=columns, **request.options
        )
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
@click.option("--tag", is_flag=True, help="Tag the model version with the verdict.")
@click.option("--promote", metavar="ALIAS", help="On a pass, move this alias to the version.")
@shared_flags(delta="scaled to the model's uncertainty")
def check(
    model: str | None, rule: str, baseline: str | None, tag: bool, promote: str | None, **flags: Any
) -> None:
    """Pass or fail a model, at a tolerance or against the one that serves."""

    def job(request: Request) -> Outcome:
        from ..jobs.check import check

        source, pinned = _pinned(model), _pinned(baseline) if baseline else None
        other = pinned  # the table is read with the baseline's columns too
        if other is None and rule == "better" and promote and source.name:
            other = _pinned_if_possible(f"models:/{source.name}@{promote}")
        sources = [source] if model is None or isinstance(other, str | None) else [source, other]
        table = request.table(sources, [baseline] if baseline and model is None else [])
        own: dict[str, Any] = {"rule": rule, "baseline": pinned, "tag": tag, "promote": promote}
        outcome = check(source, table, request.targets, **own, **request.options)
        status = {"pass": DONE, "fail": FAILED, "inconclusive": INCONCLUSIVE}[outcome.verdict]
        return outcome, {}, status

    run(job, **flags)


@main.command()
@click.option("--model", help=_MODEL_HELP)
@click.option("--series", help="A name, to start or continue a separate series.")
@click.option("--batch-id", help="A batch with an ID that was seen before is not counted.")
@shared_flags(delta="scaled to the model's uncertainty")
def monitor(model: str | None, series: str | None, batch_id: str | None, **flags: Any) -> None:
    """Add a batch of labelled rows, and alarm on drift."""

    def job(request: Request) -> Outcome:
        from ..jobs.monitor import monitor

        source = _pinned(model)
        own: dict[str, Any] = {"series": series, "batch_id": batch_id}
        outcome = monitor(
            source, request.table([source]), request.targets, **own, **request.options
        )
        return outcome, {}, FAILED if outcome.alarm else DONE

    run(job, **flags)


@main.command()
@click.option("--model", required=True, help="Model URI.")
@click.option(
    "--registered-model-name", "name", help="Register the repaired model under this name."
)
@shared_flags(without=("delta", "report"))
def repair(model: str, name: str | None, **flags: Any) -> None:
    """Log a copy of a model with corrected probabilities."""

    def job(request: Request) -> Outcome:
        from ..jobs.repair import repair

        source = _pinned(model)
        table = request.table([source])
        outcome = repair(
            source, table, request.targets, registered_model_name=name, **request.options
        )
        return outcome, {}, DONE

    run(job, **flags)


@main.command()
@click.option("--model", required=True, help="URI of the model to correct.")
@click.option(
    "--registered-model-name", "name", required=True, help="A name for the adapted versions alone."
)
@click.option("--promote", metavar="ALIAS", help="Move this alias to the new version.")
@click.option("--batch-id", help="A batch with an ID that was seen before is not learned again.")
@shared_flags(without=("delta", "report"))
def adapt(model: str, name: str, promote: str | None, batch_id: str | None, **flags: Any) -> None:
    """Learn from a batch of labelled rows, and register the corrected model."""

    def job(request: Request) -> Outcome:
        from ..jobs.adapt import adapt

        source = _pinned(model)
        own: dict[str, Any] = {
            "registered_model_name": name,
            "promote": promote,
            "batch_id": batch_id,
        }
        return (
            adapt(source, request.table([source]), request.targets, **own, **request.options),
            {},
            DONE,
        )

    run(job, **flags)


def _pinned(model: Any) -> Any:
    from ..tracking.sources import Source

    return Source.resolve(model)


def _pinned_if_possible(model: Any) -> Any:
    try:
        return _pinned(model)
    except GofError:  # compare reports it in the model's row
        return model
