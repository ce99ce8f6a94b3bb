"""The files that are logged for a result."""

from __future__ import annotations

import json
from typing import Any

import pandas as pd

from ..result import GofResult
from .plots import roc_plot
from .roc import roc_table


def result_files(result: GofResult) -> dict[str, bytes]:
    curves = roc_table(result)
    files = {
        "result.json": json_bytes(result.to_dict()),
        "roc_curve.csv": csv_bytes(curves),
        "roc_curve_plot.png": roc_plot(result, curves),
    }
    return prefixed(files, result._options["metric_prefix"])


def prefixed(files: dict[str, bytes], prefix: str) -> dict[str, bytes]:
    return {f"{prefix}gof_{name}": content for name, content in files.items()}


def json_bytes(value: Any) -> bytes:
    return json.dumps(value, indent=1, allow_nan=False).encode()


def csv_bytes(table: pd.DataFrame) -> bytes:
    """A leading apostrophe keeps a spreadsheet from running a user's text as a formula."""

    def as_text(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell

    text_columns = table.select_dtypes(exclude="number").columns
    safe = table.assign(**{str(name): table[name].map(as_text) for name in text_columns})
    return safe.to_csv(index=False, lineterminator="\n").encode()
