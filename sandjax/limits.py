"""The limits past which `sj.fit` refuses at once, rather than exhaust memory or run for hours."""

from .errors import InputError

MAX_COEFFICIENTS = 1_000
MAX_ENTRIES = 500_000_000
MAX_WORK = 200_000_000_000


def check_memory(entries: int, what: str, remedy: str) -> None:
    """Refuse something that would hold so many numbers."""
    if entries > MAX_ENTRIES:
        raise InputError(
            f"{what} is too large for memory: it needs {entries:,} numbers or more, and the limit "
            f"is {MAX_ENTRIES:,}. {remedy}"
        )


def check_work(multiplications: int, what: str, remedy: str) -> None:
    """Refuse something that would take about so many multiplications."""
    if multiplications > MAX_WORK:
        raise InputError(f"{what} is past the limit on work, and could take hours. {remedy}")


def check_design(rows: int, coefficients: int, clusters: int = 1, what: str = "The model") -> None:
    """Refuse a design, or a stack of its clusters' Gram matrices, as soon as it is this large."""
    remedy = (
        "Use fewer terms, or merge levels. If a factor's levels are the clusters or lie within "
        'them, a linear or Poisson model can absorb it, as in "y ~ x | county".'
    )
    if coefficients > MAX_COEFFICIENTS:
        raise InputError(
            f"{what} is too large: it has {coefficients:,} coefficients or more, and the limit is "
            f"{MAX_COEFFICIENTS:,}. {remedy}"
        )
    check_memory(max(rows, clusters * coefficients) * coefficients, what, remedy)
