"""The reference cases as arrays for the core."""

import functools
import json
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd

import sandjax as sj

CASES = json.loads((Path(__file__).parent / "reference" / "cases.json").read_text())


def having(block):
    return [name for name, case in CASES.items() if block in case["expected"]]


@functools.cache
def load(name):
    """A case's clusters, family and contrast."""
    case = CASES[name]
    frame = pd.read_csv(Path(sj.__file__).parent / "datasets" / f"{case['data']}.csv")
    y, x = formulaic.model_matrix(case["formula"], frame, context={})
    column = {key: frame[case[key]].to_numpy() for key in ("time", "weights") if key in case}
    if "exposure" in case:
        column["offset"] = np.log(frame[case["exposure"]].to_numpy())
    if "random" in case:
        z = formulaic.model_matrix(case["random"], frame, context={})
        column["features"] = {case["random"]: z.to_numpy()}
    design = x[case["names"]].to_numpy(float)
    clusters = sj.Clusters.from_long(y.to_numpy()[:, 0], design, frame[case["cluster"]], **column)
    target = case["target"]
    if isinstance(target, str):
        target = [name == target for name in case["names"]]
    return clusters, getattr(sj, case["family"])(case["link"]), np.array(target, float)


def covariance(name, fixed=False):
    case = CASES[name]
    arguments = [case["random"]] if "random" in case else case.get("order", [])
    return getattr(sj, case["covariance"])(*([case["rho"]] if fixed else arguments))
