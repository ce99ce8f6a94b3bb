"""The outcome of a test, and its stored form."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from .config import json_value
from .stats.readouts import Readout

FORMAT_VERSION = 1

_METRIC_FIELDS = {
    "T": "statistic",
    "variance": "variance",
    "standard_error": "standard_error",
    "p_value": "p_value",
    "delta_min": "delta_min",
    "reject": "reject",
}


@dataclass(frozen=True)
class GofResult(Readout):
    """The headline test, whose fields are those of a :class:`Readout`, and what goes with it.

    Attributes
    ----------
    split, cross : Readout
        The paper's Algorithms 1 and 2.
    n_rows : int
        Rows tested.
    classes : list
        The classes, in the order of the probabilities' columns.
    warnings : list of str
        Doubts about the input.
    """

    split: Readout
    cross: Readout
    n_rows: int
    classes: list[Any]
    warnings: list[str]
    _options: dict[str, Any] = field(repr=False)
    _n_dropped: int = field(repr=False)
    _n_impossible: int = field(repr=False)

    @property
    def metrics(self) -> dict[str, float]:
        """The metrics that the evaluator logs."""
        values = {
            f"{stem}{name}": getattr(readout, attribute)
            for stem, readout in (("", self), ("split_", self.split), ("cross_", self.cross))
            for name, attribute in _METRIC_FIELDS.items()
        }
        values["n_rows"] = self.n_rows
        values["n_dropped_rows"] = self._n_dropped
        values["n_zero_probability_labels"] = self._n_impossible
        prefix = self._options["metric_prefix"]
        return {f"{prefix}gof_{name}": float(value) for name, value in values.items()}

    def __str__(self) -> str:
        from .report.text import result_text

        return result_text(self)

    def to_dict(self) -> dict[str, Any]:
        """The result as JSON values: the content of the ``gof_result`` artifact."""
        return {
            "format_version": FORMAT_VERSION,
            **self._to_dict(),
            "split": self.split._to_dict(),
            "cross": self.cross._to_dict(),
            "n_rows": self.n_rows,
            "n_dropped_rows": self._n_dropped,
            "n_zero_probability_labels": self._n_impossible,
            "classes": json_value(self.classes),
            "seed": self._options["seed"],
            "options": self._options,
            "warnings": self.warnings,
        }
