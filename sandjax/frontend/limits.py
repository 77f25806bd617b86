"""Sizes past which `sj.fit` refuses at once, rather than exhaust memory or run for hours."""

from .errors import InputError

MAX_COEFFICIENTS = 1_000
MAX_DESIGN_ENTRIES = 500_000_000  # rows × coefficients
MAX_GRAM_ENTRIES = 500_000_000  # clusters × coefficients²
MAX_EFFECT_ENTRIES = 100_000_000  # clusters × random effects²
MAX_SATTERTHWAITE_ENTRIES = 50_000_000  # clusters × coefficients², unless df= asks for them
MAX_WORK = 200_000_000_000  # clusters × coefficients³, for each fit that the variance makes
MAX_CR2_ROWS = 2_000  # in one cluster
MAX_MEANS = 1_000_000  # in a grid, or rows of its table
MAX_MEANS_ENTRIES = 50_000_000  # those × coefficients
MAX_EFFECTS = 10_000  # rows of a table of average effects
MAX_SCENARIO_ENTRIES = 200_000_000  # values of the variable × rows × coefficients
MAX_DRAWS = 1_000_000
MAX_DRAW_ENTRIES = 200_000_000  # draws × clusters


def check_terms(count: int) -> None:
    """Refuse a formula as soon as it is known to have at least this many terms, if too many."""
    if count > MAX_COEFFICIENTS:
        raise InputError(
            f"The model is too large: its formula has more than {MAX_COEFFICIENTS:,} terms, which "
            "is the limit on coefficients. Use fewer terms, or interactions of a lower order."
        )


def check_levels(name: str, levels: int, rows: int) -> None:
    """Refuse a factor whose dummy columns alone would be too many."""
    if levels > MAX_COEFFICIENTS or levels * rows > MAX_DESIGN_ENTRIES:
        raise InputError(
            f"{name!r} is a factor with {levels:,} levels in {rows:,} rows, past the limit of "
            f"{MAX_COEFFICIENTS:,} coefficients or {MAX_DESIGN_ENTRIES:,} entries in the design. "
            "If its levels are the clusters or lie within them, a linear model can absorb it, as "
            'in "y ~ x | county". Otherwise merge its levels.'
        )


def check_design(rows: int, coefficients: int, clusters: int = 1) -> None:
    """Refuse a design, or a stack of per-cluster Gram matrices, that is too large."""
    sizes = (
        ("coefficients", coefficients, MAX_COEFFICIENTS),
        ("rows × coefficients", rows * coefficients, MAX_DESIGN_ENTRIES),
        ("clusters × coefficients²", clusters * coefficients**2, MAX_GRAM_ENTRIES),
    )
    for what, size, limit in sizes:
        if size > limit:
            raise InputError(
                f"The model is too large: {what} is {size:,} or more, and the limit is {limit:,}. "
                "Use fewer terms, or factors with fewer levels."
            )


def check_effects(name: str, effects: int, clusters: int) -> None:
    """Refuse random effects whose stack of per-cluster matrices is too large."""
    if clusters * effects**2 > MAX_EFFECT_ENTRIES:
        raise InputError(
            f"The covariance is too large for memory: {name!r} has {effects:,} columns, so that "
            f"clusters × columns² is {clusters * effects**2:,}, and the limit is "
            f"{MAX_EFFECT_ENTRIES:,}. Use fewer, or Nested for groups within the clusters."
        )


def check_second_factor(levels: int, clusters: int) -> None:
    """Refuse nested factors of which more than one has very many levels in a cluster."""
    if clusters * levels**2 > MAX_EFFECT_ENTRIES:
        raise InputError(
            f"Beside the largest of the factors after |, the others have {levels:,} levels in one "
            f"cluster, and clusters × levels² may be {MAX_EFFECT_ENTRIES:,} at most. Absorb fewer."
        )


def check_effects_basis(rows: int, effects: int, clusters: int) -> None:
    """Refuse absorbed effects that are too many to carry through a working covariance."""
    if max(rows, clusters * effects) * effects > MAX_EFFECT_ENTRIES:
        raise InputError(
            f"One cluster has {effects:,} absorbed effects, which is too many for a working "
            'covariance or for "CR2". Use covariance="independence" with the jackknife or "CR3".'
        )


def check_work(coefficients: int, clusters: int, refits: bool) -> None:
    """Refuse a fit that solves too many large systems: one per cluster, in every refit."""
    if clusters ** (1 + refits) * coefficients**3 > MAX_WORK:
        faster = 'variance="jackknife-linear" or "CR3", or ' if refits else ""
        raise InputError(
            f"With {coefficients:,} coefficients and {clusters:,} clusters this fit is past the "
            f"limit on work, and could take hours. Use {faster}fewer terms."
        )


def check_cr2(label: str, rows: int) -> None:
    """Refuse CR2 for a cluster whose n×n matrices would take too long to decompose."""
    if rows > MAX_CR2_ROWS:
        raise InputError(
            f'variance="CR2" decomposes an n×n matrix for each cluster, and cluster {label} has '
            f'{rows:,} rows; the limit is {MAX_CR2_ROWS:,}. Use "CR3" or "jackknife".'
        )


def check_means(rows: int, coefficients: int) -> None:
    """Refuse a grid of marginal means, or a table of their differences, that is too large."""
    if rows > MAX_MEANS or rows * coefficients > MAX_MEANS_ENTRIES:
        raise InputError(
            f"These means need {rows:,} rows of {coefficients:,} coefficients, and the limit is "
            f"{MAX_MEANS:,} rows or {MAX_MEANS_ENTRIES:,} entries. Choose fewer values in at=, or "
            'compare="reference" in place of all the pairs.'
        )


def check_average_effects(effects: int, values: int = 1, entries: int = 0) -> None:
    """Refuse too many effects, or too many values at which to form a design of so many entries."""
    if effects > MAX_EFFECTS or (values > 2 and values * entries > MAX_SCENARIO_ENTRIES):
        raise InputError(
            f"These {effects:,} average effects are past the limit, which is {MAX_EFFECTS:,} "
            f"effects, and {MAX_SCENARIO_ENTRIES:,} for values × rows × coefficients. Choose fewer "
            "values in values= or at=."
        )


def check_draws(draws: int, clusters: int) -> None:
    """Refuse more draws than a test could hold or finish."""
    if draws > (most := min(MAX_DRAWS, MAX_DRAW_ENTRIES // clusters)):
        raise InputError(
            f"draws={draws:,} is past the limit, which for {clusters:,} clusters is {most:,}. With "
            "9,999 draws, a p-value near 0.05 has a Monte Carlo error of 0.002."
        )
