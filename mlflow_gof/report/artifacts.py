"""The files that are logged for a result."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from ..diagnostics.findings.finding import Finding
from ..result import GofResult
from .answer import Verdict
from .facts import Subject
from .pages import as_page, result_html
from .plots import roc_plot
from .png import as_png
from .roc import roc_table

T = TypeVar("T")


def result_files(
    result: GofResult, check: Verdict | None = None, subject: Subject | None = None
) -> dict[str, bytes]:
    """Return the content of each file to log for a result, by its prefixed name."""
    curves = roc_table(result)
    files = {"result.json": json_bytes(result.to_dict()), "roc_curve.csv": csv_bytes(curves)}
    if result.segments is not None:
        files["segments.csv"] = csv_bytes(result.segments)
    if result.decision_curve is not None:
        files["decision_curve.csv"] = csv_bytes(result.decision_curve)
    if result.explanation is not None:
        files["findings.csv"] = csv_bytes(_findings_table(result))
        roc = roc_plot(result, curves)
        files["roc_curve_plot.png"] = as_png(roc)
        files["report.html"] = as_page(result_html(result, check, roc, subject))
    return prefixed(files, result.options["metric_prefix"])


def prefixed(values: Mapping[str, T], prefix: str) -> dict[str, T]:
    """Return the values with ``prefix`` and ``gof_`` before each name."""
    return {f"{prefix}gof_{name}": value for name, value in values.items()}


def json_bytes(value: Any) -> bytes:
    return json.dumps(value, indent=1, allow_nan=False).encode()


def csv_bytes(table: pd.DataFrame) -> bytes:
    """Return the table as CSV, with an apostrophe before any text that begins like a formula.

    The apostrophe keeps a spreadsheet from running a user's text.
    """

    def as_text(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell

    text_columns = table.select_dtypes(exclude="number").columns
    safe = table.assign(**{str(name): table[name].map(as_text) for name in text_columns})
    # Only the characters of the line's end are quoted, and a spreadsheet splits a row at either.
    return safe.to_csv(index=False, lineterminator="\r\n").encode()


def _findings_table(result: GofResult) -> pd.DataFrame:
    """Return a row for each finding, with its features and interval as JSON."""
    rows = [finding.to_dict() for finding in result.findings]
    table = pd.DataFrame(rows, columns=[field.name for field in fields(Finding)])
    as_json = partial(json.dumps, ensure_ascii=False)
    return table.assign(**{name: table[name].map(as_json) for name in ("features", "interval")})
