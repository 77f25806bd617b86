"""Seven clustered data sets, each a fresh pandas data frame.

They are copies of data distributed with R packages, under those packages' licences.
"""

from importlib import resources

import pandas as pd

__all__ = ["cbpp", "contraception", "dietox", "epil", "exam", "ovary", "sleepstudy"]


def contraception() -> pd.DataFrame:
    """Contraceptive use by 1,934 women in 60 districts of Bangladesh.

    Columns: `district`; `use` (1 or 0); `livch` (living children: "0", "1", "2" or "3+");
    `age` (years, centred); `urban` ("Y" or "N").

    Huq and Cleland (1990), Bangladesh Fertility Survey. From the R package mlmRev (GPL ≥ 2).

    >>> sj.datasets.contraception()["district"].nunique()
    60
    """
    return _read("contraception")


def exam() -> pd.DataFrame:
    """Exam scores of 4,059 pupils in 65 London schools.

    Columns: `school`; `normexam` (normalised score); `standLRT` (standardised reading test at
    intake); `sex`; `type` (mixed or single-sex school); `schavg` (the school's mean intake score).

    Goldstein and others (1993). From the R package mlmRev (GPL ≥ 2).

    >>> sj.datasets.exam()["school"].nunique()
    65
    """
    return _read("exam")


def dietox() -> pd.DataFrame:
    """Weekly weights of 72 pigs, in 861 rows.

    Columns: `Pig`; `Time` (week); `Weight` (kg); `Cu` and `Evit` (doses of copper and vitamin E).

    Lauridsen, Højsgaard and Sørensen (1999). From the R package geepack (GPL ≥ 3).

    >>> sj.datasets.dietox()["Pig"].nunique()
    72
    """
    return _read("dietox")


def epil() -> pd.DataFrame:
    """Seizure counts of 59 patients in four two-week periods.

    Columns: `subject`; `period`; `y` (seizures); `trt` ("placebo" or "progabide"); `base`
    (seizures in the eight weeks before); `lage` (log age, centred); `V4` (1 in period 4).

    Thall and Vail (1990). From the R package MASS (GPL 2 or 3).

    >>> sj.datasets.epil()["subject"].nunique()
    59
    """
    return _read("epil")


def sleepstudy() -> pd.DataFrame:
    """Reaction times of 18 subjects over ten days of a sleep restriction study.

    Columns: `Subject`; `Days`; `Reaction` (ms).

    Belenky and others (2003). From the R package lme4 (GPL ≥ 2).

    >>> sj.datasets.sleepstudy()["Subject"].nunique()
    18
    """
    return _read("sleepstudy")


def cbpp() -> pd.DataFrame:
    """Contagious bovine pleuropneumonia in 15 Ethiopian herds, in 56 rows.

    Columns: `herd`; `period`; `incidence` (new cases); `size` (animals); `rate` (their ratio).

    Lesnoff and others (2004). From the R package lme4 (GPL ≥ 2).

    >>> sj.datasets.cbpp()["herd"].nunique()
    15
    """
    return _read("cbpp")


def ovary() -> pd.DataFrame:
    """Daily counts of large ovarian follicles in 11 mares, in 308 rows.

    Columns: `Mare`; `visit`; `follicles`; `s` and `c` (sine and cosine of the cycle's phase).

    Pierson and Ginther (1987). From the R package nlme (GPL ≥ 2).

    >>> sj.datasets.ovary()["Mare"].nunique()
    11
    """
    return _read("ovary")


def _read(name: str) -> pd.DataFrame:
    with (resources.files(__name__) / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)
