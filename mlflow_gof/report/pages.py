"""Self-contained HTML: no script, no network, and users' text escaped."""

from __future__ import annotations

import re
from base64 import b64encode
from functools import cache
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup, escape

from ..result import GofResult
from ..stats.formatting import percent
from . import details, facts, justification, plots, sentences, tables
from .answer import Verdict, answer_of
from .charts import FONT_SIZE, INK, Chart
from .conclusion import is_shown_wrong
from .facts import Subject
from .roc import roc_table
from .side_by_side import SideBySide


def result_html(
    result: GofResult,
    check: Verdict | None = None,
    roc: Chart | None = None,
    subject: Subject | None = None,
) -> str:
    """Return a result's page as an HTML fragment.

    Its styles reach nothing outside it, so it also suits a notebook. ``roc`` is the ROC chart, if
    that has been drawn already.
    """
    subject = subject or Subject(check.model_uri if check else None)
    return fragment(
        "result.html",
        result=result,
        answer=answer_of(result, check),
        facts=facts.of_result(result, subject, check.baseline_uri if check else None),
        charts=_charts(result, roc),
        sides=check and check.side_by_side and SideBySide(check.side_by_side),
        is_wrong=is_shown_wrong(result),
        p_values=justification.p_values_sentence(result),
        sentences=sentences,
        details=details,
        tables=tables,
    )


def _charts(result: GofResult, roc: Chart | None) -> dict[str, Chart]:
    """Return the charts that this result can bear out, by name."""
    charts = {}
    # A bar on one side of the tolerance would read as the verdict that was not given.
    if result.degrees_of_freedom and not result.decision.violations:
        charts["misfit"] = plots.misfit_plot(result)
        if result.segments is not None:
            charts["segments"] = plots.segments_plot(result.segments)
    if result.decision_curve is not None and details.shows_a_cost(result):
        charts["decisions"] = plots.decision_plot(result.decision_curve)
    if result.explanation is not None:
        charts["roc"] = roc or plots.roc_plot(result, roc_table(result))
        charts["p_value"] = plots.p_value_plot(result)
        if result.explanation.reliability:
            charts["reliability"] = plots.reliability_plot(result.explanation.reliability)
    return charts


def fragment(template: str, **values: Any) -> str:
    """Render the template of this name with these values."""
    return _environment().get_template(template).render(values)


def as_page(body: str) -> bytes:
    """Wrap an HTML fragment in a whole document, and encode it."""
    # ASCII, so that the page reads the same whatever encoding a viewer assumes.
    return fragment("page.html", body=body).encode("ascii", "xmlcharrefreplace")


def _prose(sentences: str) -> Markup:
    """Escape the text, and set the names that stand between backticks as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(sentences))))


def as_svg(chart: Chart) -> str:
    return fragment("chart.svg", chart=chart, font_size=FONT_SIZE, ink=INK)


def _both_curves(sides: SideBySide) -> Chart | None:
    """Draw both models' reliability curves, or return ``None`` if either is missing."""
    curves = sides.pair.reliability
    return plots.reliability_plot(*curves, labels=sides.titles) if curves and all(curves) else None


def _data_uri(chart: Chart) -> str:
    return f"data:image/svg+xml;base64,{b64encode(as_svg(chart).encode()).decode()}"


def _svg_points(points: np.ndarray) -> str:
    return " ".join(f"{x:g},{y:g}" for x, y in points.tolist())


@cache
def _environment() -> jinja2.Environment:
    """Return the Jinja environment, with the filters that the templates call by name."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["percent"] = percent
    environment.filters["svg_points"] = _svg_points
    environment.filters["prose"] = _prose
    environment.filters["reliability_plot"] = _both_curves
    environment.filters["data_uri"] = _data_uri
    return environment
