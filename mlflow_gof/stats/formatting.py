"""Numbers as people read them."""


def p_value_text(p_value: float) -> str:
    return "<0.0001" if p_value < 1e-4 else f"{p_value:.4f}"


def percent(share: float, digits: int = 2) -> str:
    """Enough digits that neither a rare event nor a near-certain one rounds to nothing."""
    for precision in range(digits, 6):
        text = f"{100 * share:.{precision}g}"
        if "e" not in text and (text != "100" or share == 1):
            return f"{text}%"
    return f"{100 * share:.0f}%"
