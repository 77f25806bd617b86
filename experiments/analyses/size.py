"""How often each 5% test rejects a true null with few clusters, and how often the ICC is covered.

python experiments/analyses/size.py
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from tqdm import tqdm

import sandjax as sj

# The numbers of clusters, and of those treated.
DESIGNS = {6: (2, 3), 10: (2, 5), 20: (2, 5), 30: (2, 5, 15)}
ICC, DRAWS = 0.1, 119


def one_trial(random, sizes, treated, spread):
    ids = np.repeat(np.arange(len(sizes)), sizes)
    arm, x = 1 * (random.permutation(len(sizes)) < treated)[ids], random.normal(size=len(ids))
    noise = random.normal(0, ICC**0.5, len(sizes))[ids] + random.normal(
        0, (1 - ICC) ** 0.5, len(ids)
    )
    data = pd.DataFrame({"id": ids, "arm": arm, "x": x, "y": x + noise * spread**arm})
    fit = sj.fit("y ~ arm + x", data, cluster="id", target="arm", method="sandwich")
    row, options = fit.tidy().loc["arm"], {"draws": DRAWS, "seed": int(random.integers(2**31))}
    weights = "webb" if len(sizes) < 10 else "rademacher"
    p_values = {
        "Clusters less one": 2 * stats.t.sf(abs(row["t"]), len(sizes) - 1),
        "Satterthwaite": row["p_value"],
        "Permutation": fit.permutation_test("arm", None, **options)["p_value"].item(),
        "Wild bootstrap": fit.wild_bootstrap("arm", None, weights=weights, **options)[
            "p_value"
        ].item(),
    }
    return {name: own <= 0.05 for name, own in p_values.items()}, fit


def cell(count, treated, spread, replicates):
    random, sizes = (
        np.random.default_rng([count, treated, spread]),
        np.linspace(10, 30, count).astype(int),
    )
    rejected, covered = [], []
    for replicate in range(replicates):
        found, fit = one_trial(random, sizes, treated, spread)
        rejected.append(found)
        if spread == 1 and replicate < replicates // 5:
            covered.append(fit.icc().eval(f"lower <= {ICC} <= upper").item())
    shares = {name: f"{100 * own:.1f}" for name, own in pd.DataFrame(rejected).mean().items()}
    return {"Treated arm's SD": spread, "Clusters": count, "Treated": treated} | shares, covered


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--output", type=Path, default=Path(__file__).with_suffix(".md"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sj.SandjaxWarning)
    plan = [
        (count, own, spread) for spread in (1, 2) for count in DESIGNS for own in DESIGNS[count]
    ]
    rows, covered = zip(*(cell(*own, arguments.replicates) for own in tqdm(plan)), strict=True)
    lines = [rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)]
    table = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    covered = np.concatenate(covered)
    arguments.output.write_text(
        f"Rejections at 5%, as a percentage of {arguments.replicates} trials.\n\n{table}\n"
        f"The ICC's 95% interval held the truth in {covered.mean():.1%} of {len(covered)} trials.\n"
    )
