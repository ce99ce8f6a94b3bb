"""Measure the published figures, and write their tables into README.md.

A page asks for a table with a comment that names a function, such as
``<!-- benchmarks.level.false_alarms -->``. That function takes an ``Effort``, and yields the header
and then the rows. Each finished table is kept on disk, so a stopped run goes on from the next one.
"""

from __future__ import annotations

import argparse
import hashlib
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from .harness import Effort, results_folder, seconds, table_lines

DOCS = Path(__file__).parent
_MARKED_TABLE = re.compile(r"^(<!-- benchmarks\.(\w+\.\w+) -->\n)(?:\|.*\n)*", re.MULTILINE)


def marked_tables(docs: Path) -> dict[str, Path]:
    """Return the page of each table that a page asks for, by the table's name."""
    pages = sorted(docs.glob("*.md"))
    return {name: page for page in pages for _, name in _MARKED_TABLE.findall(page.read_text())}


def function_of(name: str) -> Callable[[Effort], Iterable[Sequence[Any]]]:
    module, function = name.split(".")
    return getattr(import_module(f"benchmarks.{module}"), function)


def measure(name: str, effort: Effort) -> str:
    """Return a table as Markdown, and print each row as soon as it is ready."""
    lines = []
    for line in table_lines(function_of(name)(effort)):
        print(line, flush=True)
        lines.append(f"{line}\n")
    return "".join(lines)


def kept_result(name: str) -> Path:
    """Return the file of a finished table. A change to its module or the package renames it."""
    module = Path(function_of(name).__code__.co_filename)
    return results_folder() / f"{name}.{hashlib.sha256(module.read_bytes()).hexdigest()[:12]}.md"


def write_table(page: Path, name: str, table: str) -> None:
    def replaced(match: re.Match[str]) -> str:
        return match[1] + table if match[2] == name else match[0]

    page.write_text(_MARKED_TABLE.sub(replaced, page.read_text()))


def publish(name: str, page: Path, again: bool) -> None:
    """Write a table into its page, and measure it first unless a result was kept."""
    kept = kept_result(name)
    if again or not kept.exists():
        table = measure(name, Effort())
        kept.parent.mkdir(parents=True, exist_ok=True)
        unfinished = kept.with_suffix(".part")  # so that a stop never leaves half a table
        unfinished.write_text(table)
        unfinished.replace(kept)
    write_table(page, name, kept.read_text())


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", help="modules or tables, as in `level` or `level.coverage`")
    add("--again", action="store_true", help="measure again what an earlier run has kept")
    add("--quick", action="store_true", help="a tiny run, to check that it works; only prints")
    add("--design", action="store_true", help="the real data that is for tuning; only prints")
    add("--trials", type=int, help="this many trials in every setting; only prints")
    parsed = parser.parse_args(argv)
    pages = marked_tables(DOCS)
    chosen = [] if parsed.names else list(pages)
    for given in parsed.names:
        if not (matches := [name for name in pages if given in (name, name.split(".")[0])]):
            parser.error(f"No table is called {given}. Choose from {', '.join(pages)}.")
        chosen += matches
    effort = Effort(parsed.quick, parsed.design, parsed.trials)

    def run(name: str) -> None:
        if effort == Effort():
            publish(name, pages[name], parsed.again)
        else:
            measure(name, effort)

    for name in chosen:
        print(f"\n{name}", flush=True)
        elapsed, _ = seconds(lambda name=name: run(name))
        print(f"{name} took {elapsed:.0f} seconds", file=sys.stderr, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
