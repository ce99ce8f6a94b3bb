"""This package's source, for places that do not have it installed."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parents[1]


@cache
def source_files(entry: str | None = None) -> dict[str, bytes]:
    """Return the source of every module, or of ``entry`` and the modules that it imports.

    The keys are paths within the package. The modules' imports are all relative, so they run under
    any package name.
    """
    if entry is None:
        return {_name(path): path.read_bytes() for path in sorted(_ROOT.rglob("*.py"))}
    files, waiting = {}, [_ROOT / entry]
    while waiting:
        path = waiting.pop()
        if _name(path) not in files:
            files[_name(path)] = path.read_bytes()
            waiting += _imported_by(path)
    packages = {(folder / "__init__.py").as_posix() for n in files for folder in Path(n).parents}
    return dict(sorted({**dict.fromkeys(packages, b""), **files}.items()))


def _name(path: Path) -> str:
    return path.relative_to(_ROOT).as_posix()


def _imported_by(path: Path) -> Iterator[Path]:
    """Yield the files of the modules that this one imports by relative imports."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for stem in (base, *(base / alias.name for alias in node.names)):
                yield from filter(Path.is_file, [stem.with_suffix(".py")])
