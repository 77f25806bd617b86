"""The tables, from each replicate's error, standard error and status."""

import itertools

import numpy as np
from scipy import stats

import sandjax as sj

UNWEIGHTED = "unweighted"
LABELS = {
    "exchangeable eqml": "Exchangeable, likelihood",
    "exchangeable sandwich": "Exchangeable, paper's loss",
    "exchangeable stabilized": "Exchangeable, stabilized",
    "exchangeable adaptive": "Exchangeable, adaptive",
    "variances eqml": "With variances, likelihood",
    "variances sandwich": "With variances, paper's loss",
    "variances stabilized": "With variances, stabilized",
    "variances adaptive": "With variances, adaptive",
    "auto": "Auto",
}
WITH_INTERVALS = {UNWEIGHTED: "Unweighted", "auto": "Auto, with CR3", "auto jackknife": "Auto"}
TITLES = {"true": "True mean model", "real": "Real responses"}


class Cell:
    """The methods' results on one source at one size.

    Samples in which the unweighted estimate has no standard error, because one cluster alone
    identifies a coefficient or prevents separation, are left out for every method.
    """

    def __init__(self, results, world, name, count):
        self.name, self.count = name, count
        own = {key[3]: value for key, value in results.items() if key[:3] == (world, name, count)}
        usable = np.isfinite(own[UNWEIGHTED][1] if UNWEIGHTED in own else own["auto"][2])
        self.methods = {method: a[:, usable[: a.shape[1]]] for method, a in own.items()}

    def ratio(self, method, other=UNWEIGHTED):
        """The ratio of two MSEs on the same samples, and its Monte Carlo error."""
        pair = np.array([self.methods[method][0], self.methods[other][0]]) ** 2
        first, second = pair[:, np.isfinite(pair).all(0)]
        ratio = first.mean() / second.mean()
        return ratio, (first - ratio * second).std() / second.mean() / len(first) ** 0.5

    def coverage(self, method):
        """The percentage of 95% intervals that hold the truth."""
        error, se, _ = self.methods[method][:, np.isfinite(self.methods[method][1])]
        return 100 * np.mean(np.abs(error) <= stats.t.ppf(0.975, self.count - 1) * se)

    def width(self, method):
        """The median length of its intervals over the unweighted fit's."""
        se = self.methods[method][1]
        return np.nanmedian(se / self.methods[UNWEIGHTED][1, : len(se)])

    def failures(self, method):
        return int((self.methods[method][2] > sj.Status.STOPPED).sum())

    def __len__(self):
        return max(own.shape[1] for own in self.methods.values())


def cells(results, world, names):
    """The cells by number of clusters."""
    found = {key[1:3] for key in results if key[0] == world}
    counts = sorted({count for name, count in found if name in names})
    return {
        c: [Cell(results, world, name, c) for name in names if (name, c) in found] for c in counts
    }


def worlds(results, populations, designs):
    names = [population.name for population in populations]
    groups = {TITLES[world]: cells(results, world, names) for world in TITLES}
    kinds = {"linear": {"gaussian"}, "binary and counts": {"binomial", "poisson"}}
    parts = {
        f"Real responses, {kind}": cells(
            results, "real", [p.name for p in populations if p.family in own]
        )
        for kind, own in kinds.items()
    }
    simulated = {"Simulated designs": cells(results, "true", [design.name for design in designs])}
    found = [
        _table(f"{title}: MSE over the unweighted fit's", _methods(own))
        for title, own in (groups | parts | simulated).items()
    ]
    found.append(_table("Intervals", _intervals(groups | simulated)))
    found += [
        _table(f"{title}: each source", _sources(own))
        for title, own in (groups | simulated).items()
    ]
    return "\n".join(filter(None, found))


def losses(results, populations, paper):
    own, paper = (cells(results, "true", names) for names in ([p.name for p in populations], paper))
    found = [
        _table("True mean model: MSE over the unweighted fit's", _methods(own)),
        _table("Intervals", _intervals({TITLES["true"]: own})),
        _table("The paper's designs: MSE over that of its loss", _paper(paper)),
    ]
    return "\n".join(filter(None, found))


def _methods(by_count):
    for count, own in by_count.items():
        for method in filter(own[0].methods.__contains__, LABELS):
            worst = max(own, key=lambda cell: cell.ratio(method))
            yield {
                "Clusters": count,
                "Sources": len(own),
                "Method": LABELS[method],
                "Geometric mean": f"{stats.gmean([cell.ratio(method)[0] for cell in own]):.3f}",
                "Worst": f"{_with_error(*worst.ratio(method))} ({worst.name})",
                "Failures": f"{sum(c.failures(method) for c in own)} of {sum(map(len, own))}",
            }


def _intervals(groups):
    for kind, by_count in groups.items():
        for (count, own), method in itertools.product(by_count.items(), WITH_INTERVALS):
            if method in own[0].methods:
                worst = min(own, key=lambda cell: cell.coverage(method))
                coverage = np.array([cell.coverage(method) for cell in own])
                yield {
                    "On": kind,
                    "Clusters": count,
                    "Method": WITH_INTERVALS[method],
                    "Mean coverage, %": f"{coverage.mean():.1f}",
                    "Worst": f"{coverage.min():.1f} ({worst.name})",
                    "Under 92": f"{(coverage < 92).sum()} of {len(own)}",
                    "Length": f"{stats.gmean([cell.width(method) for cell in own]):.2f}",
                }


def _sources(by_count):
    compared = ("exchangeable eqml", "exchangeable sandwich", "auto")
    for cell in (cell for own in by_count.values() for cell in own):
        covered = (UNWEIGHTED, "auto")
        yield {
            "Source": cell.name,
            "Clusters": cell.count,
            "Samples": len(cell),
            **{LABELS[method]: f"{cell.ratio(method)[0]:.2f}" for method in compared},
            **{
                f"Coverage: {WITH_INTERVALS[m].lower()}": f"{cell.coverage(m):.1f}" for m in covered
            },
        }


def _paper(by_count):
    for cell in by_count.get(100, ()):
        methods = {"Likelihood": "eqml", "Adaptive": "adaptive", "Auto": "auto"}
        ratios = {label: _with_error(*cell.ratio(m, "sandwich")) for label, m in methods.items()}
        yield {
            "Design": cell.name,
            **ratios,
            "Failures": cell.failures("adaptive") + cell.failures("auto"),
        }


def _with_error(value, error):
    return f"{value:.2f} ± {error:.2f}"


def _table(title, rows):
    if not (rows := list(rows)):
        return ""
    lines = [rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
