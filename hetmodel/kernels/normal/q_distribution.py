"""The exact distribution of Cochran's Q under the random-effects model.

Q is a quadratic form in normal variables (Biggerstaff and Jackson 2008). With d = 1 + tau2 w,
the matrix determinant lemma gives its Laplace transform without any eigenvalues:

    L(s)^-2 = prod(1 + 2 s d_i) * sum((w_i / S_1) / (1 + 2 s d_i)).

It is inverted by the trapezium rule on a hyperbola through the saddle point.
"""

from __future__ import annotations

import cmath
import math

from hetmodel.arrays import Array
from hetmodel.kernels.normal.wls import Data, Row, W, load, scratch, solve_at
from hetmodel.kernels.numerics.search import root_finder
from hetmodel.kernels.runtime.jit import inner, kernel

_STEP = 0.1


@inner
def _log_transform(row: Row, total: float, tau2: float, s: complex) -> complex:
    """log L(s) for s on or above the real axis, continuous in s."""
    product = 1.0 + 0.0j
    mixture = 0.0j
    logarithm = 0.0j
    for i in range(row.n):
        w = row.s[W, i]
        factor = 1.0 + 2.0 * (1.0 + tau2 * w) * s
        mixture += factor.conjugate() * (w / (factor.real**2 + factor.imag**2))
        grown = product * factor
        size = abs(grown.real) + grown.imag
        if grown.imag < 0.0 or not 1e-100 < size < 1e100:  # before the angle passes pi
            logarithm = logarithm + cmath.log(product)
            grown = factor
        product = grown
    return -0.5 * (logarithm + cmath.log(product) + cmath.log(mixture / total))


@inner
def _log_integrand(s: complex, tau2: float, context: tuple) -> complex:
    row, total, q, _ = context
    return q * s + _log_transform(row, total, tau2, s) - cmath.log(s)


@inner
def _excess(tau2: float, context: tuple) -> float:
    """P(Q <= q | tau2), less the target."""
    row, _, q, target = context
    # Newton in log s, with derivatives from a step along the imaginary axis.
    saddle = 0.5 * (row.n + 1.0) / q
    width = 1.0
    for _ in range(60):
        nudge = 1e-3 * saddle
        change = _log_integrand(complex(saddle, nudge), tau2, context)
        change -= _log_integrand(complex(saddle, 0.0), tau2, context)
        slope = change.imag / nudge
        width = nudge / math.sqrt(-2.0 * change.real)
        if abs(slope * width) < 0.1:
            break
        saddle *= math.exp(max(-1.0, min(1.0, -slope * width * width / saddle)))
    total = 0.0
    for j in range(400):
        grow = math.exp(j * _STEP)
        sinh = 0.5 * (grow - 1.0 / grow)
        cosh = 0.5 * (grow + 1.0 / grow)
        s = saddle + width * complex(0.5 * (1.0 - cosh), sinh)
        term = cmath.exp(_log_integrand(s, tau2, context)) * complex(cosh, 0.5 * sinh)
        total += term.real if j else 0.5 * term.real
        if abs(term.real) + abs(term.imag) <= 1e-13 * abs(total):
            break
    return total * width * _STEP / math.pi - target


_root = root_finder(_excess)


@kernel
def exact_q_roots(start: int, stop: int, data: Data, targets: Array, out: Array) -> None:
    """out[j, r] = the tau2 at which P(Q <= observed) = targets[j], or 0. Targets must fall."""
    s = scratch(data)
    for r in range(start, stop):
        row = load(data, r, s)
        fit = solve_at(row, 0.0, 0.0)
        if row.n < 2 or not fit.rss > 1e-30:
            out[:, r] = math.nan if row.n < 2 else 0.0
            continue
        typical = (row.n - 1) / fit.trace
        tau2 = 0.0
        for j in range(len(targets)):
            context = (row, fit.weight, fit.rss, targets[j])
            low = tau2
            above = _excess(tau2, context)
            while above > 0.0:
                high = 2.0 * low + typical
                below = _excess(high, context)
                if not below > 0.0:
                    tau2 = _root(low, above, high, below, typical, context)
                    break
                low = high
                above = below
            out[j, r] = tau2
