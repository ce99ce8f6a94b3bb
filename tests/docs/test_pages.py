"""The manual's code runs, and prints what the page says."""

import math
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
_NUMBER = r"-?\d[\d,]*(\.\d+)?(e-?\d+)?"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def figures_and_words(text):
    figures = [float(match[0].replace(",", "")) for match in re.finditer(_NUMBER, text)]
    return figures, re.sub(_NUMBER, "#", text).split()


def orders_if_tiny(figures):
    return [math.log10(figure) if 0 < figure < 1e-6 else figure for figure in figures]


@pytest.mark.downloads
@pytest.mark.parametrize("page", ["docs/tutorial.md", "docs/recipes.md"])
def test_each_output_is_as_the_page_says(page, tmp_path, monkeypatch):
    for name in ("MLFLOW_EXPERIMENT_ID", "MLFLOW_TRACKING_URI"):  # which other tests leave behind
        monkeypatch.delenv(name, raising=False)
    separator = "end of a block"
    program = f"\nprint({separator!r})\n".join(blocks(page, "python"))
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    printed = [part for part in done.stdout.split(separator) if part.strip()]
    for actual, shown in zip(printed, blocks(page, "text"), strict=True):
        (figures, words), (expected, expected_words) = map(figures_and_words, (actual, shown))
        assert words == expected_words
        # The libraries' versions may move the last digit.
        assert orders_if_tiny(figures) == pytest.approx(orders_if_tiny(expected), rel=0.05)


def test_every_link_between_pages_leads_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("[be]*/**/README.md")]:
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            titles = re.findall(r"(?m)^#+ (.*)", path.read_text()) if anchor else [""]
            known = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
            assert anchor in known, f"{page.name}: {target}#{anchor}"
