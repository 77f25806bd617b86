"""What file formats do to values: marks for missing ones, inexact numbers, and encoded text."""

import unicodedata
from collections.abc import Hashable

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue

# What pandas reads for a zero in a SAS transport file.
_SAS_ZERO = 16.0**-65


def as_meant(column: pd.Series) -> pd.Series:
    """A column with SAS's zeros as 0, Stata's .a to .z as missing, and each text spelt one way."""
    if column.dtype == np.float64:
        zeros = column.to_numpy() == _SAS_ZERO
        return column.mask(zeros, 0.0) if zeros.any() else column
    if column.dtype.kind not in "OU":
        return column
    if types.infer_dtype(column) in ("mixed", "mixed-integer", "unknown-array"):
        # Only these can hold Stata's marks, or lists, which whatever reads them will refuse.
        return column.mask(np.array([isinstance(v, StataMissingValue) for v in column], bool))
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    values = (column.cat.categories if categorical else column.unique()).tolist()
    accented = {value for value in values if isinstance(value, str) and not value.isascii()}
    twins = {v: own for v in accented if (own := decoded(v)) != v and own in accented}
    if not twins:
        return column
    merged = column.astype(object).replace(twins).astype(column.dtype)
    return merged.cat.remove_categories(list(twins)) if categorical else merged


def decoded(label: Hashable) -> Hashable:
    """Bytes as text, and text with its accents composed. Anything else passes through."""
    if isinstance(label, bytes):
        label = label.decode(errors="backslashreplace")
    return unicodedata.normalize("NFC", label) if isinstance(label, str) else label


def is_rounded(column: pd.Series) -> bool:
    """Whether numbers were rounded to float32, even if they have been widened since.

    Whole numbers and halves fit in a float32 too, but exactly.
    """
    if column.dtype.kind != "f":
        return False
    values = column.dropna().to_numpy()
    with np.errstate(all="ignore"):
        inexact = (values * 16 % 1 > 0) | (np.abs(values) > 2**24)
        return bool((values.astype(np.float32) == values).all() and inexact.any())
