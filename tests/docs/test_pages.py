"""The manual's code runs, and prints what the page says."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
_NUMBER = r"-?\d[\d,]*(\.\d+)?(e-?\d+)?"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def words(text):
    """Figures may differ a little between the libraries' versions."""
    return re.sub(_NUMBER, "#", text).split()


@pytest.mark.downloads
@pytest.mark.parametrize("page", ["docs/tutorial.md", "docs/recipes.md"])
def test_each_output_begins_as_the_page_says(page, tmp_path):
    separator = "end of a block"
    program = f"\nprint({separator!r})\n".join(blocks(page, "python"))
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    printed = [part for part in done.stdout.split(separator) if part.strip()]
    assert [words(part)[:1] for part in printed] == [words(p)[:1] for p in blocks(page, "text")]
    verdicts = r"(?m)^(pass|fail|inconclusive|True|False)\b"
    assert re.findall(verdicts, done.stdout) == re.findall(verdicts, "".join(blocks(page, "text")))


def test_every_link_between_pages_leads_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            titles = re.findall(r"(?m)^#+ (.*)", path.read_text()) if anchor else [""]
            known = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
            assert anchor in known, f"{page.name}: {target}#{anchor}"
