"""What a page says that it is about: the model, its version, the data, the date and the rows."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import datetime, timezone

from ..outputs.lists import TOP_LABEL
from ..result import GofResult

# A version's URI, perhaps followed by the alias or stage that stood for it.
_REGISTERED = re.compile(r"models:/([^/]+)/(\d+)( \(.+\))?")


@dataclass(frozen=True)
class Subject:
    """What a run knows of a test, and its result does not. A page omits what is ``None``."""

    model: str | None = None
    data: str | None = None
    tested_at: datetime | None = None

    def facts(self) -> dict[str, str | None]:
        """Return the facts by their titles, with a registered model's version on its own."""
        model, version = self.model, None
        if registered := _REGISTERED.fullmatch(model or ""):
            model, version, asked_for = registered.groups()
            version += asked_for or ""
        date = None
        if self.tested_at is not None:
            date = f"{self.tested_at.astimezone(timezone.utc):%Y-%m-%d %H:%M} UTC"
        return {"Model": model, "Version": version, "Data": self.data, "Tested": date}


def of_result(result: GofResult, subject: Subject, baseline: str | None) -> dict[str, str | None]:
    """Return the facts at the top of a result's page."""
    facts = {**subject.facts(), "Rows": f"{result.n_rows:,}"}
    if result.n_events is not None and result.calibration is not None:
        facts["Events"] = f"{result.n_events:,} ({result.calibration.subject})"
    elif result.classes[0] != TOP_LABEL:
        facts["Classes"] = f"{len(result.classes):,}"
    return {**facts, "Baseline": baseline}
