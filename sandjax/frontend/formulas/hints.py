"""What to write in place of a formula that was meant for other software."""

import re

import numpy as np

IVREG = ' Instruments go in brackets: ivreg\'s "y ~ x + w | z + w" is "y ~ w + [x ~ z]".'
_FACTOR = "Write C(x) for a factor."
_FROM_R = {
    "offset": 'Pass the offset as an argument, such as offset="log(exposure)".',
    "factor": _FACTOR,
    "as.factor": _FACTOR,
    "as.character": _FACTOR,
    "as.numeric": "Write I(x.astype(float)).",
    "as.integer": "Write I(x.astype(int)).",
    "is.na": "Write I(x.isna()).",
    "ifelse": "Write np.where(condition, a, b).",
    "pmax": "Write np.maximum(a, b).",
    "pmin": "Write np.minimum(a, b).",
    "cut": "Write pd.cut(x, [0, 10, 20]), with pandas imported as pd.",
    "interaction": "Write a:b.",
    "relevel": 'Write C(x, Treatment("level")) to choose the reference level.',
    "cbind": "Use the proportion of successes as the response, and the trials as weights=.",
    "ns": "Write cr(x, df=4, constraints='center') for a natural spline.",
    "s": "Write cr(x, df=4, constraints='center') for a spline, which is not penalised.",
    "cluster": "Pass the ids as cluster=.",
}
_STRUCTURES = {
    "us": 'sj.Unstructured(variances=True), or sj.RandomEffects("1 + x") for random slopes',
    "cs": '"exchangeable"',
    "ar1": '"ar1"',
    "toep": '"toeplitz"',
    "diag": 'sj.RandomEffects("1 + x", correlated=False)',
}


def function_hint(name: str, text: str) -> str:
    """The remedy for a function that formulas lack, or nothing if none is known."""
    if found := re.search(rf"\b{re.escape(name)}\(([^()|]*)\|([^()|]*)\)", text):
        time, ids = (part.strip(" +01") or part.strip() for part in found.groups())
        covariance = _STRUCTURES.get(name, "the structure")
        arguments = f'cluster="{ids}", time="{time}" and covariance={covariance}'
        return f"Remove that term, and pass {arguments}."
    return _FROM_R.get(name) or (f"Write np.{name}(x)." if hasattr(np, name) else "")


def syntax_hint(text: str) -> str:
    """The likeliest remedy for text that does not parse, after a space."""
    for name in re.findall(r"\b((?:as|is)\.\w+)\(", text):
        return f" {_FROM_R.get(name, f'Terms are Python, which has no {name}.')}"
    if re.search(r"\([^()]*\|[^()]*\)", text):
        return ' For (1 + x | id), pass cluster="id" and covariance=sj.RandomEffects("1 + x").'
    if text.count("~") > 1:
        return ' Instruments go in brackets: "y ~ w + [x ~ z]".'
    if "|" in text:
        return ' Factors to absorb follow one |, at the end: "y ~ x | county + year".' + IVREG
    if "~" not in text and re.fullmatch(r"[\w\s+*:]*[+*:][\w\s]*", text):
        return ""
    return " A column's name that has spaces or punctuation goes in backticks: `like this`."
