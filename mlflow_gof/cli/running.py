"""What every subcommand does: read the file, run, print, and exit with the right status."""

from __future__ import annotations

import json
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass, fields
from typing import Any, NoReturn

import click

from ..config import Options
from ..errors import GofError, GofWarning, LoggingError, describe
from .flags import FILE_SETTINGS

DONE, FAILED, ERROR, INCONCLUSIVE = 0, 1, 2, 3


@dataclass(frozen=True)
class Request:
    """A subcommand's flags, sorted by purpose."""

    path: str
    targets: str | None
    file_settings: dict[str, Any]
    options: Options
    keywords: dict[str, Any]  # the options and the subcommand's other flags, as its job takes them

    def read(
        self, sources: Sequence[Any], also_named: Sequence[str] = ()
    ) -> tuple[Any, dict[str, Any]]:
        """Return the holdout, and the job's keywords with the training rows in place of their file.

        Both files are read with the column names and types that the models and references expect.
        """
        from ..tracking.sources import ModelSource, is_location

        options, references = self.options, []
        for reference in options.reference_columns:
            if is_location(reference):
                with suppress(GofError):  # the job warns of a reference that is not found
                    references.append(ModelSource.resolve(reference))
        named = [self.targets, *options.row_columns, options.time_column, options.predictions]
        wanted: list[Any] = [
            *filter(None, named),
            *also_named,
            *options.reference_columns,
            *options.named_features,
            *(options.exclude or ()),
            *(options.segments or ()),
            *(options.probability_columns or ()),
        ]
        text_columns = [options.group_column] if options.group_column else []
        if options.predictions and options.gives_labels:
            text_columns.append(options.predictions)
        for source in (*references, *sources):
            with suppress(GofError):  # the job itself reports a model that does not load
                if source.model is not None:
                    columns, text = source.model.named_columns(options)
                    text_columns = [c for c in text_columns if c not in columns] + text
                    wanted += columns
        table, keywords = self._table(self.path, wanted, text_columns), dict(self.keywords)
        if options.training_data is not None:
            keywords["training_data"] = self._table(options.training_data, wanted, text_columns)
        return table, keywords

    def _table(self, path: str, wanted: Sequence[str], text_columns: Sequence[str]) -> Any:
        """Read one file, and print its warnings to standard error."""
        from .files import read_table

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", GofWarning)
            table = read_table(
                path,
                wanted=wanted,
                label_column=self.targets,
                text_columns=text_columns,
                **self.file_settings,
            )
        for warning in caught:
            _to_stderr(f"Warning: {warning.message}")
        return table


Outcome = tuple[Any, dict[str, Any], int]  # the result, more keys for its JSON, the exit status


def run(
    job: Callable[[Request], Outcome],
    *,
    data: str,
    targets: str | None,
    as_json: bool,
    experiment: str | None,
    **flags: Any,
) -> None:
    """Run a subcommand's job on a file, as ``finish`` does."""
    settings = {name: flags.pop(name) for name in FILE_SETTINGS}
    keywords = {name: value for name, value in flags.items() if value is not None}

    def work() -> Outcome:
        options = Options.parse({f.name: flags.get(f.name) for f in fields(Options)})
        import mlflow

        from ..models.loading import holding_models
        from ..running import as_a_job

        if experiment is not None:
            mlflow.set_experiment(experiment)
        with as_a_job(), holding_models():
            return job(Request(data, targets, settings, options, keywords))

    finish(work, as_json)


def finish(work: Callable[[], Outcome], as_json: bool) -> None:
    """Do the work, print its result or its error, and exit with its status."""
    # MLflow's default of 7 retries would hide a dead server for four minutes a request.
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "3")
    try:
        # Standard output is for the result alone, whatever a model or MLflow prints.
        with redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.simplefilter("ignore", GofWarning)  # they are part of the result
            result, extra_keys, status = work()
        _show(result, {**extra_keys, "error": None}, as_json)
    except KeyboardInterrupt:
        _fail("Interrupted before the work was complete.", as_json)
    except LoggingError as error:
        _fail(str(error), as_json, error.result)
    except GofError as error:
        _fail(str(error), as_json)
    # Uncaught, or from a model that calls sys.exit, a status could read as a verdict.
    except (Exception, SystemExit) as error:
        if os.environ.get("MLFLOW_GOF_DEBUG"):
            traceback.print_exc()
        _fail(f"{describe(error)} (set MLFLOW_GOF_DEBUG=1 for a traceback)", as_json)
    sys.exit(status)


def _show(result: Any, extra_keys: dict[str, Any], as_json: bool) -> None:
    """Print the result to standard output, as text or as JSON with the ``extra_keys``."""
    if as_json:
        values = {**extra_keys, **({} if result is None else result.to_dict())}
        click.echo(json.dumps(values, indent=1, allow_nan=False))
    elif result is not None:
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        click.echo(str(result).encode(encoding, "backslashreplace").decode(encoding))
        if run_id := extra_keys.get("run_id") or getattr(result, "run_id", None):
            click.echo(f"\nLogged to MLflow run {run_id}.")


def _fail(message: str, as_json: bool, result: Any = None) -> NoReturn:
    """Print the error and any result that there is, and exit with the status ``ERROR``."""
    _show(result, {"error": message}, as_json)
    _to_stderr(f"Error: {message}")
    sys.exit(ERROR)


def _to_stderr(message: str) -> None:
    from ..report.text import printable

    click.echo(printable(message), err=True)
