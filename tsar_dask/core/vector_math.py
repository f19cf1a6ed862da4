"""exp and log in plain arithmetic, to about 1e-11. A loop that calls the C library's cannot use vector instructions."""

from math import factorial

import numpy as np

from tsar_dask.core.compiling import inlined

LOG_2, MANTISSA_BITS, EXPONENT_BIAS = np.log(2), 52, 1023
ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))
EXP_SERIES = tuple(1 / factorial(power) for power in range(2, 10))
ATANH_SERIES = tuple(2 / power for power in range(1, 17, 2))


@inlined
def _polynomial(x: float, coefficients: tuple[float, ...]) -> float:
    """Of eight coefficients, by Estrin's scheme, whose products do not wait for each other."""
    a, b, c, d, e, f, g, h = coefficients
    square = x * x
    return (a + b * x) + square * (c + d * x) + square * square * ((e + f * x) + square * (g + h * x))


@inlined
def exp(x: float) -> float:
    """2ⁿ exp r, where |r| ≤ log 2 / 2."""
    power = np.floor((x if abs(x) < 708 else 0.0) * (1 / LOG_2) + 0.5)
    rest = x - power * LOG_2
    total = 1 + rest + rest * rest * _polynomial(rest, EXP_SERIES)
    total *= np.int64((np.int32(power) + EXPONENT_BIAS) << MANTISSA_BITS).view(np.float64)
    return 0.0 if x <= -708 else np.inf if x >= 708 else total


@inlined
def log(x: float) -> float:
    """n log 2 + 2 atanh((m − 1) / (m + 1)), where x = 2ⁿ m and √½ ≤ m < √2."""
    bits = np.float64(x).view(np.int64)
    power = (bits - ROOT_HALF_BITS) >> MANTISSA_BITS
    mantissa = np.int64(bits - (power << MANTISSA_BITS)).view(np.float64)
    quotient = (mantissa - 1) / (mantissa + 1)
    total = quotient * _polynomial(quotient * quotient, ATANH_SERIES) + np.int32(power) * LOG_2
    return total if 0 < x < np.inf else -np.inf if x == 0 else np.inf if x > 0 else np.nan


@inlined
def arcsinh(x: float) -> float:
    return np.copysign(log(abs(x) + np.sqrt(x * x + 1)), x)
