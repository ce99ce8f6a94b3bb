"""This package's source, for places that do not have it installed."""

from __future__ import annotations

from pathlib import Path


def source_files() -> dict[str, bytes]:
    """By path within the package. Its imports are all relative, so it runs under any name."""
    root = Path(__file__).parent
    paths = sorted(root.rglob("*.py"))
    return {path.relative_to(root).as_posix(): path.read_bytes() for path in paths}
