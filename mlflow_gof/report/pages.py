"""Self-contained HTML: no script, no network, and users' text escaped."""

from __future__ import annotations

import re
from base64 import b64encode
from functools import cache
from typing import Any

import jinja2
from markupsafe import Markup, escape

from ..result import GofResult
from ..stats.formatting import p_value_text
from . import details, grounds, sentences, text
from .answer import Verdict, answer_of
from .charts import Chart
from .plots import decision_plot, p_value_plot, reliability_plot, roc_plot, segments_plot
from .roc import roc_table


def result_html(
    result: GofResult, check: Verdict | None = None, roc: bytes | None = None, subject: str = ""
) -> str:
    """A fragment whose styles reach nothing outside it, so that it also suits a notebook."""
    explanation = result.explanation
    curve = result.decision_curve if details.shows_a_cost(result) else None
    plots = explanation and {
        "decisions": None if curve is None else decision_plot(curve),
        "roc": roc or roc_plot(result, roc_table(result)),
        "p_value": p_value_plot(result),
        "segments": None if result.segments is None else segments_plot(result.segments),
        "reliability": reliability_plot(explanation.reliability)
        if explanation.reliability
        else None,
    }
    return fragment(
        "result.html",
        result=result,
        check=check,
        subject=subject or (f"Model: {check.model_uri}." if check and check.model_uri else ""),
        say=sentences,
        advise=details,
        answer=answer_of(result, check),
        p_values=grounds.p_values_sentence(result),
        readouts=text.readouts(result),
        explanation=explanation,
        plots=plots,
    )


def fragment(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)


def as_page(body: str) -> bytes:
    # ASCII, so that the page reads the same whatever encoding a viewer assumes.
    return fragment("page.html", body=body).encode("ascii", "xmlcharrefreplace")


def _prose(sentences: str) -> Markup:
    """Escaped, with the names that stand between backticks set as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(sentences))))


def _data_uri(image: bytes | Chart) -> str:
    if isinstance(image, Chart):
        svg = fragment("chart.svg", chart=image).encode()
        return f"data:image/svg+xml;base64,{b64encode(svg).decode()}"
    return f"data:image/png;base64,{b64encode(image).decode()}"


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["p_value"] = p_value_text
    environment.filters["prose"] = _prose
    environment.filters["data_uri"] = _data_uri
    return environment
