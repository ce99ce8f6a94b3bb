"""Migrate the fields of objects that an earlier release pickled, with one function for each class.

Today's pickles pass through the same functions, so each leaves current fields as they are.
"""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from typing import Any

Fields = dict[str, Any]

_RENAMED_FIELDS = {"class_doubts": "class_uncertainties", "doubt": "summed_uncertainty"}


def _totals(fields: Fields) -> None:
    """Rescale the noise of version 0.2, which counted a group as one row."""
    if "group_squares" in fields:
        per_row = fields.pop("group_squares") / fields["counts"].sum()
        fields["noise"] = fields["noise"] * [per_row, 1]


def _result(fields: Fields) -> None:
    """Add the dicts of version 0.5, and the tolerance, which 0.1 had only among the options."""
    fields.setdefault("references", {})
    fields.setdefault("scores", {})
    if "tolerance" not in fields:
        # It is imported by name, since core lies above this package.
        tolerance_class = import_module("..core.tolerance", __package__).Tolerance
        fields.update(tolerance=tolerance_class(fields["options"]["delta"]), left_out={})


def _monitor_status(fields: Fields) -> None:
    """Add ``delta`` and ``alarm_in_doubt``.

    Version 0.1 had the first only in the result, and 0.4 had the second only in ``news``.
    """
    fields.setdefault("alarm_in_doubt", fields.get("news", "").startswith("ALARM, but"))
    if fields["result"]:
        fields.setdefault("delta", fields["result"].tolerance.delta)


def _adaptation(fields: Fields) -> None:
    """Add ``learned``, which version 0.4 had only in the reason. It held no step back."""
    fields.setdefault("learned", "Learned from " in fields["reason"])
    fields.setdefault("held_back", False)


def _comparison(fields: Fields) -> None:
    """Add the columns of version 0.5. Before it, only a best model ruled others out."""
    if "contenders" in fields:
        return
    table, best = fields["table"], fields["best"]
    is_contender = table["error"].isna() if best is None else table["brier"] == table["brier"].min()
    unknown = {"roc_auc": float("nan"), "algorithm": None, "date": None}
    fields["table"] = table.assign(**unknown, is_contender=is_contender)
    labels = list(table[is_contender].sort_values("brier")["model"])
    fields["contenders"] = labels if best is None else [best]


# By the class's name, which a pickle stores too. The class must inherit ``OpensOldPickles``.
MIGRATIONS: dict[str, Callable[[Fields], None]] = {
    "Adaptation": _adaptation,
    "Comparison": _comparison,
    "GofResult": _result,
    "MonitorStatus": _monitor_status,
    "Totals": _totals,
}


def current_fields(cls: type, stored: Fields) -> Fields:
    """Return the fields of a pickled ``cls`` with today's names and meanings."""
    # Version 0.1 had an underscore before some names.
    fields = {_RENAMED_FIELDS.get(name, name).lstrip("_"): value for name, value in stored.items()}
    if migrate := MIGRATIONS.get(cls.__name__):
        migrate(fields)
    return fields
