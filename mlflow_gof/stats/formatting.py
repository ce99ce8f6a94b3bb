"""Numbers and names as people read them."""

from typing import Any

import numpy as np

# Longer names lose their middle, so that a message stays readable. This is a convention.
_LONGEST_NAME = 60


def p_value_text(p_value: float) -> str:
    """Format a p-value with four decimals, or as "<0.0001" or "1" at the extremes."""
    if p_value > 0.9999:
        return "1"
    return "<0.0001" if p_value < 1e-4 else f"{p_value:.4f}"


def percent(share: float, digits: int = 2) -> str:
    """Format a share as a percentage with ``digits`` significant digits.

    It takes more, up to five, where a near-certain event would round to 100%.
    """
    for precision in range(digits, 6):
        text = f"{100 * share:.{precision}g}"
        if "e" not in text and (text != "100" or share == 1):
            return f"{text}%"
    return f"{100 * share:.0f}%"


def significant(value: float, digits: int = 2) -> str:
    """Format a number with ``digits`` significant digits, and without an exponent.

    >>> significant(0.00001849), significant(0.02), significant(123)
    ('0.000018', '0.02', '120')
    """
    return np.format_float_positional(float(value), digits, fractional=False, trim="-")


def counted(count: int, one: str, many: str) -> str:
    """Return a count with its noun, in the singular or the plural."""
    return f"{count:,} {one if count == 1 else many}"


def shortened(name: Any) -> str:
    """Return the name as text, with its middle cut out if it is long."""
    text = str(name)
    return text if len(text) <= _LONGEST_NAME else f"{text[:40]}...{text[-17:]}"


def printable(text: str) -> str:
    """Spell out the control characters in users' text, which steer a terminal and break XML."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
