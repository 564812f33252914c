"""Maximum likelihood for counts with normal random effects.

At any tau the log-likelihood is concave in the coefficients, so Newton's method finds them; tau
is then scanned for every peak. mu is the last coefficient, as in `normal.wls`.

The model is that of Stijnen, Hamza and Ozdemir (2010). `counts` has the shape (replicates, studies,
4).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hetmodel.arrays import Array
from hetmodel.kernels.counts.laws import KNOTS, Tables, constant, marginal
from hetmodel.kernels.normal.wls import Data
from hetmodel.kernels.runtime.jit import inner, kernel
from hetmodel.kernels.runtime.translate import borrowed

LARGEST_TAU = 40.0
_RIDGE = 1e-9  # a coefficient that runs off to infinity is left with this information
# Columns by study: a rough effect, its variance, a constant, the weight, and then the design.
_Y, _V, _C, _W, _X = range(5)
_BETA, _GRADIENT, _CROSS, _STEP, _DRIFT, _BEFORE, _HESSIAN = range(7)  # rows by coefficient


class Layers(NamedTuple):
    """What the kernels write, in this order. Each has the shape (replicates, points)."""

    mu: Array
    variance: Array  # of mu, if tau2 is known
    score: Array  # the log-likelihood's slope by mu
    weight: Array  # the sum of the information that the studies give
    trace: Array  # tr(P^2)
    full: Array  # the log-likelihood
    restricted: Array  # its Laplace integral over the coefficients
    free_variance: Array  # of mu, if tau2 is estimated too
    tau2_variance: Array


class Problem(NamedTuple):
    tables: Tables
    studies: Array
    work: Array
    n: int
    p: int


class Peak(NamedTuple):
    """The log-likelihood at the best coefficients, and that profile's derivatives by tau."""

    value: float
    slope: float
    curve: float


@kernel
def _room(data: Data) -> tuple[Array, Array, Array, Array, Array]:
    k = data[0].shape[1]
    p = max(data[4].shape[1], 1)
    stamps = np.zeros((k, KNOTS), np.int32)
    return (
        np.empty((k, 4)),
        np.empty((k, KNOTS, 3)),
        stamps,
        np.empty((k, _X + p)),
        np.empty((_HESSIAN + p, p)),
    )


@inner
def _load(data: Data, counts: Array, law: int, r: int, stamp: int, room: tuple) -> Problem:
    effect = data[0]
    variance = data[1]
    design = data[4]
    packed, knots, stamps, studies, work = room
    n = 0
    p = work.shape[1]
    work[_BETA] = 0.0
    work[_DRIFT] = 0.0
    for i in range(effect.shape[1]):
        if not math.isnan(effect[r, i]):
            for j in range(4):
                packed[n, j] = counts[min(r, len(counts) - 1), i, j]
            studies[n, _Y], studies[n, _V] = effect[r, i], variance[min(r, len(variance) - 1), i]
            studies[n, _C] = constant(law, packed[n])
            for j in range(p):
                studies[n, _X + j] = design[i, j] if design.shape[1] else 1.0
            n += 1
    for j in range(p):  # the columns are orthogonal, so this is least squares
        length = 0.0
        for i in range(n):
            work[_BETA, j] += studies[i, _X + j] * studies[i, _Y]
            length += studies[i, _X + j] ** 2
        work[_BETA, j] /= max(length, 1e-300)
    tables = Tables(law, borrowed(packed), borrowed(knots), borrowed(stamps), stamp)
    return Problem(tables, borrowed(studies), borrowed(work), n, p)


@inner
def _evaluate(problem: Problem, tau: float) -> Peak:
    """At the present coefficients. Leaves the Cholesky factor of their information in _HESSIAN."""
    s = problem.studies
    work = problem.work
    p = problem.p
    for j in range(p):
        work[_GRADIENT, j] = work[_CROSS, j] = 0.0
        for m in range(p):
            work[_HESSIAN + j, m] = _RIDGE * (j == m)
    total = slope = curve = 0.0
    for i in range(problem.n):
        mu = 0.0
        for j in range(p):
            mu += s[i, _X + j] * work[_BETA, j]
        guess = tau * (s[i, _Y] - mu) / (tau * tau + s[i, _V])
        value, a, b, aa, ab, bb = marginal(problem.tables, i, mu, tau, guess)
        total = total + value + s[i, _C]
        slope = slope + b
        curve = curve + bb
        s[i, _W] = -aa
        for j in range(p):
            work[_GRADIENT, j] += a * s[i, _X + j]
            work[_CROSS, j] += ab * s[i, _X + j]
            for m in range(j + 1):
                work[_HESSIAN + j, m] -= aa * s[i, _X + j] * s[i, _X + m]
    for j in range(p):
        for m in range(j + 1):
            rest = work[_HESSIAN + j, m]
            for q in range(m):
                rest -= work[_HESSIAN + j, q] * work[_HESSIAN + m, q]
            root = math.sqrt(max(rest, _RIDGE))
            work[_HESSIAN + j, m] = root if m == j else rest / work[_HESSIAN + m, m]
    return Peak(total, slope, curve)


@inner
def _divide(work: Array, free: int, source: int, target: int) -> None:
    """The inverse information of the first `free` coefficients, times one row."""
    work[target] = 0.0
    for j in range(free):
        rest = work[source, j]
        for m in range(j):
            rest -= work[_HESSIAN + j, m] * work[target, m]
        work[target, j] = rest / work[_HESSIAN + j, j]
    for j in range(free - 1, -1, -1):
        for m in range(j + 1, free):
            work[target, j] -= work[_HESSIAN + m, j] * work[target, m]
        work[target, j] /= work[_HESSIAN + j, j]


@inner
def _climb(problem: Problem, tau: float, free: int, tolerance: float) -> Peak:
    """Maximise over the first `free` coefficients. The last step is taken on trust."""
    s = problem.studies
    work = problem.work
    best = -math.inf
    at = Peak(math.nan, 0.0, 0.0)
    gain = 0.0
    turn = 0.0
    bend = 0.0
    for _ in range(200):
        at = _evaluate(problem, tau)
        if best > -math.inf and not at.value > best - 1e-5:
            for j in range(free):
                work[_BETA, j] = 0.5 * (work[_BETA, j] + work[_BEFORE, j])
            continue
        _divide(work, free, _GRADIENT, _STEP)
        _divide(work, free, _CROSS, _DRIFT)
        best = at.value
        gain = 0.0
        turn = 0.0
        bend = 0.0
        most = 1e-300
        for i in range(problem.n):
            move = 0.0
            for j in range(free):
                move += s[i, _X + j] * work[_STEP, j]
            most = max(most, abs(move))
        for j in range(free):
            gain += work[_GRADIENT, j] * work[_STEP, j]
            turn += work[_CROSS, j] * work[_STEP, j]
            bend += work[_CROSS, j] * work[_DRIFT, j]
            work[_BEFORE, j] = work[_BETA, j]
            work[_BETA, j] += work[_STEP, j] * min(1.0, (3.0 + 2.0 * tau) / most)
        if not gain > tolerance:
            break
    return Peak(at.value + 0.5 * gain, at.slope + turn, at.curve + bend)


@inner
def _move(problem: Problem, change: float) -> None:
    """Follow the best coefficients to a nearby tau."""
    for j in range(problem.p):
        if abs(problem.work[_DRIFT, j]) < 10.0:
            problem.work[_BETA, j] += change * problem.work[_DRIFT, j]


@inner
def _refine(
    problem: Problem, now: float, low: float, high: float, tau: float
) -> tuple[float, float]:
    """The peak between low and high, by Newton's method from tau. The coefficients are at `now`."""
    value = -math.inf
    for _ in range(60):
        _move(problem, tau - now)
        at = _climb(problem, tau, problem.p, 1e-3)
        now = tau
        low, high = (tau, high) if at.slope > 0.0 else (low, tau)
        tau = tau - at.slope / at.curve
        value = at.value
        if at.curve < 0.0 and abs(tau - now) < 1e-4 * now:
            return tau, value - 0.5 * at.slope**2 / at.curve
        if not (at.curve < 0.0 and low < tau < high):
            tau = 0.5 * (low + high)
        if high - low < 1e-6 * high:
            break
    return now, value


@inner
def _report(problem: Problem, tau: float, held: bool, out: Array, r: int, j: int) -> None:
    """Climb to the top at this tau, and fill in the `Layers`."""
    work = problem.work
    last = problem.p - 1
    at = _climb(problem, tau, last if held else last + 1, 1e-10)
    s1 = s2 = s3 = logs = 0.0
    for i in range(problem.n):
        w = problem.studies[i, _W]
        s1 = s1 + w
        s2 = s2 + w * w
        s3 = s3 + w * w * w
    for m in range(last + 1):
        logs += 0.5 * math.log(work[_HESSIAN + m, m] ** 2 + 1e-4 * (m < last))
    variance = work[_HESSIAN + last, last] ** -2
    out[0, r, j] = work[_BETA, last]
    out[1, r, j] = variance
    out[2, r, j] = work[_GRADIENT, last]
    out[3, r, j] = s1
    out[4, r, j] = max(s2 - 2.0 * s3 / s1 + (s2 / s1) ** 2, 1e-15 * s2)
    out[5, r, j] = at.value
    out[6, r, j] = at.value - logs
    out[7, r, j] = variance - (work[_DRIFT, last] ** 2 / at.curve if tau else 0.0)
    out[8, r, j] = -4.0 * tau * tau / at.curve if tau else math.nan


@kernel
def count_likelihood(
    start: int, stop: int, data: Data, counts: Array, law: int, out: Array
) -> None:
    """The `Layers` at the global maximum, and a last one of tau2.

    That is infinite if the likelihood still rises at the largest tau.
    """
    room = _room(data)
    for r in range(start, stop):
        problem = _load(data, counts, law, r, r + 1, room)
        s = problem.studies
        out[:, r, 0] = math.nan
        if problem.n <= problem.p:
            if problem.n == problem.p:
                _report(problem, 0.0, False, out, r, 0)
            continue
        at = _climb(problem, 0.0, problem.p, 1e-9)
        best = 0.0
        top = at.value
        slope = at.curve
        weight = 1.0
        least = math.inf
        most = -math.inf
        for i in range(problem.n):
            weight = max(weight, s[i, _W])
            least = min(least, s[i, _Y])
            most = max(most, s[i, _Y])
        before = 0.0
        now = 0.0
        tau = 0.6 / math.sqrt(weight)
        while tau < 2.0 * LARGEST_TAU:
            _move(problem, tau - now)
            at = _climb(problem, tau, problem.p, 0.02)
            now = tau
            if slope > 0.0 >= at.slope:
                guess = (
                    before + (tau - before) * slope / (slope - at.slope) if before else 0.6 * tau
                )
                now, value = _refine(problem, now, before / 1.4, 1.4 * tau, guess)
                best, top = (now, value) if value > top else (best, top)
            if at.slope <= 0.0 and tau > 0.5 * (most - least):
                break
            before = tau
            slope = at.slope
            tau = 2.0 * tau
        if tau >= 2.0 * LARGEST_TAU and at.value > top + 1e-6:
            out[-1, r, 0] = math.inf
        else:
            _move(problem, best - now)
            _report(problem, best, False, out, r, 0)
            out[-1, r, 0] = best * best


@kernel
def count_surface(
    start: int,
    stop: int,
    data: Data,
    counts: Array,
    law: int,
    rows: Array,
    tau2: Array,
    mu: Array,
    out: Array,
) -> None:
    """The `Layers` at each tau2[r, j], and at mu[r, j] unless that is NaN.

    The other coefficients are at their best.
    """
    room = _room(data)
    for r in range(start, stop):
        problem = _load(data, counts, law, rows[r], r + 1, room)
        work = problem.work
        last = problem.p - 1
        for j in range(out.shape[2]):
            tau = math.sqrt(tau2[r, j])
            held = not math.isnan(mu[r, j])
            if not (tau < 1e4 and problem.n > last) or math.isinf(mu[r, j]):
                out[:, r, j] = math.nan
                continue
            if held:
                work[_BETA, last] = mu[r, j]
            _report(problem, tau, held, out, r, j)


@kernel
def study_likelihoods(data: Data, counts: Array, law: int, mu: Array, tau: Array) -> Array:
    """For one meta-analysis: each study's log-likelihood and two derivatives by mu."""
    room = _room(data)
    problem = _load(data, counts, law, 0, 1, room)
    s = problem.studies
    out = np.empty((3, len(mu), problem.n))
    for j in range(len(mu)):
        for i in range(problem.n):
            guess = tau[j] * (s[i, _Y] - mu[j]) / (tau[j] ** 2 + s[i, _V])
            found = marginal(problem.tables, i, mu[j], tau[j], guess)
            out[0, j, i] = found[0] + s[i, _C]
            out[1, j, i] = found[1]
            out[2, j, i] = found[3]
    room[4][0, 0] = 0.0  # the room must outlive the views of it
    return out
