"""Progress on standard error: only on a terminal, and only for work that takes a while."""

from __future__ import annotations

from tqdm import tqdm


def progress_bar(description: str, total: int, unit: str) -> tqdm:
    return tqdm(desc=description, total=total, unit=f" {unit}", disable=None, delay=1, leave=False)
