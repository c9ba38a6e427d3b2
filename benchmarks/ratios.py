"""The cells of a benchmark's table."""

Row = tuple[str, str, str, str]


def seconds(value: float) -> str:
    return f"{value:.3g} s"


def at_least(ratio: float, target: float) -> str:
    return f"**{ratio:.3g}×** (≥ {target:g}{'' if ratio >= target else ', MISSED'})"


def at_most(ratio: float, target: float) -> str:
    return f"**{ratio:.3g}×** (≤ {target:g}{'' if ratio <= target else ', MISSED'})"
