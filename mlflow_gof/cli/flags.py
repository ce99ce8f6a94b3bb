"""Command-line flags, generated from the declared options."""

from __future__ import annotations

import csv
import json
from collections.abc import Callable, Collection
from dataclasses import fields
from typing import Any

import click

from ..config import MLFLOW_SPELLINGS, Options

FILE_SETTINGS = {
    "encoding": "Text encoding of the file, such as cp1250.",
    "delimiter": "Character between the file's columns.",
    "decimal": "Decimal mark in the file: . or ,",
    "sheet": "Sheet of a workbook.",
}


def shared_flags(
    *, without: Collection[str] = (), needs_targets: bool = True
) -> Callable[[Any], Any]:
    """Return a decorator that adds the common flags, except the options in ``without``."""
    flags = [
        click.option(
            "--data", required=True, help="CSV, TSV, Parquet, JSON Lines or workbook file."
        ),
        click.option("--targets", required=needs_targets, help="Column of true labels."),
        click.option("--json", "as_json", is_flag=True, help="Print the result as JSON."),
        click.option("--experiment", help="MLflow experiment to log to."),
        *(_flag(option) for option in fields(Options) if option.name not in without),
        *(click.option(f"--{name}", help=text) for name, text in FILE_SETTINGS.items()),
    ]

    def decorate(command: Any) -> Any:
        for flag in reversed(flags):
            command = flag(command)
        return command

    return decorate


def _flag(option: Any) -> Callable[[Any], Any]:
    """Return the click option for a field of ``Options``.

    It defaults to ``None``, so that the functions' own defaults apply.
    """
    kind, text = option.metadata["kind"], option.metadata["help"]
    aliases = [alias for alias, name in MLFLOW_SPELLINGS.items() if name == option.name]
    names = [f"--{name.replace('_', '-')}" for name in (option.name, *aliases)]
    default = "scaled to the model's uncertainty" if option.name == "delta" else option.default
    settings: dict[str, Any] = {"default": None}
    if kind is bool:
        names = [f"{names[0]}/--no-{names[0][2:]}"]
        default = "on" if default else "off"
    elif option.name == "time":
        settings.update(callback=_column_or_switch, metavar="COLUMN|true|false")
    elif option.name == "cv":
        settings.update(callback=_column_or_count, metavar="COLUMN|FOLDS")
    elif option.name == "training_data":
        text = "File of the rows that the model was trained on, read as --data is."
        settings["metavar"] = "FILE"
    elif kind is list:
        settings.update(callback=split_list, metavar="A,B,...")
    elif kind is dict:
        settings.update(callback=_pairs, metavar="JSON|A=1,B=x")
    elif isinstance(kind, tuple):
        settings["type"] = click.Choice(kind)
    else:
        settings["type"] = str if kind is object else kind
    suffix = "" if default in (None, "") else f" [default: {default}]"
    return click.option(*names, option.name, help=text + suffix, **settings)


def split_list(context: Any, parameter: Any, text: str | None) -> list[str] | None:
    """Split a flag's value at its commas, with CSV quoting for a name that has a comma in it."""
    if text is None:
        return None
    return [item.strip() for item in next(csv.reader([text], skipinitialspace=True), [])]


def _column_or_switch(context: Any, parameter: Any, text: str | None) -> str | bool | None:
    """Parse "true" and "false" as booleans, and leave any other text as a column's name."""
    return {"true": True, "false": False}.get(str(text).lower(), text)


def _column_or_count(context: Any, parameter: Any, text: str | None) -> str | int | None:
    return int(text) if text is not None and text.isdecimal() else text


def _pairs(context: Any, parameter: Any, text: str | None) -> dict[str, Any] | None:
    """Parse a JSON object, or name=value pairs whose values are JSON or else plain text."""

    def value(word: str) -> Any:
        try:
            return json.loads(word)
        except ValueError:
            return word

    if text is None:
        return None
    if isinstance(parsed := value(text), dict):
        return parsed
    pairs = [item.partition("=") for item in split_list(context, parameter, text) or ()]
    if not all(sign for _, sign, _ in pairs):
        raise click.BadParameter("Write name=value pairs with commas between, or a JSON object.")
    return {name.strip(): value(word.strip()) for name, _, word in pairs}
