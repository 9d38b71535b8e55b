"""Numbers such as -1 and 9999, which mark a missing value."""

import re

import numpy as np
from jaxtyping import Float

from nlcl_jax.calibration.readers.options import ReadOptions

MOST_CODES = 4
_HIGH_CODE = re.compile(r"9{2,}(\.9+)?|9{2,}[0-8]|8{3,}|6553[45]|3276[67]|.*e\+(09|[1-9]\d+)")


def _suspects(levels: Float[np.ndarray, " levels"]) -> list[float]:
    """The few least or greatest of the distinct values, if they stand apart and look made up."""
    low, high = np.empty(0), np.empty(0)
    for count in range(1, min(MOST_CODES, levels.size - 1) + 1):
        ends, rest = levels[:count], levels[count:]
        several = count > 1 and rest.size > count and (np.round(ends, 1) == np.round(ends, 4)).all()
        negative = ends[-1] <= -1 and rest[0] >= 0
        if (count == 1 or several) and (negative or ends[-1] < -5 * np.abs(rest).max()):
            low = ends
        rest, ends = levels[:-count], levels[-count:]
        apart = ends[0] > (2 if ends[0] < 1e9 else 1e4) * rest[-1]
        if apart and all(_HIGH_CODE.fullmatch(f"{value:.7g}") for value in ends):
            high = ends
    return [*low, *high]


def masked(values: Float[np.ndarray, "*shape"], options: ReadOptions) -> Float[np.ndarray, "*shape"]:
    """The values with NaN for the codes that were given."""
    codes = np.array([code for code in options.codes if not isinstance(code, str)], dtype=float)
    return np.where(np.isin(values, [*codes, *codes.astype(np.float32)]), np.nan, values)


def decoded(
    values: Float[np.ndarray, "*shape"], name: str, options: ReadOptions
) -> Float[np.ndarray, "*shape"]:
    """As `masked`, but raises if there seem to be further codes, unless the list given is empty."""
    values = masked(values, options)
    if options.missing is not None and not options.codes:
        return values
    suspects = _suspects(np.unique(values[np.isfinite(values)]))
    if options.codes:
        suspects = [value for value in suspects if not 0 < value < 100]  # a user who names codes knows of 99
    if suspects:
        shown = [f"{value:.7g}" if abs(value) < 1e7 else repr(float(value)) for value in suspects]
        codes = [*(repr(code) if isinstance(code, str) else f"{code:.7g}" for code in options.codes), *shown]
        raise ValueError(
            f"a {name} of {' or '.join(shown)} is unlike all others and may mark missing values. Give "
            f"missing={codes[0] if len(codes) == 1 else '[' + ', '.join(codes) + ']'} if it does, or "
            "missing=[] if all is measured."
        )
    return values
