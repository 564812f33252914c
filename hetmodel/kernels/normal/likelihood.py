"""Global maxima of the likelihood: REML, ML and Sangnawakij's model.

All are searches along a line of variances A + t B. The score has poles only at t <= -pole, so
it varies smoothly in log(t + pole). A scan on that scale brackets every peak below a proven
upper bound; each is refined, and the highest wins, the ends of the line included.

The likelihoods are as in Viechtbauer (2005) and Sangnawakij et al. (2019). The search and its
bounds are ours. `normal.wls` gives the shapes of the data.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from hetmodel.arrays import Array
from hetmodel.kernels.normal.wls import (
    A,
    B,
    Data,
    E,
    H,
    Row,
    U,
    V,
    W,
    Y,
    load,
    log_likelihood,
    log_within,
    residual_df,
    scratch,
    solve,
    solve_at,
)
from hetmodel.kernels.numerics.search import root_finder
from hetmodel.kernels.runtime.jit import inner, kernel
from hetmodel.kernels.runtime.simd import WIDTH, lane, powers

STEP = 0.4  # the scan's widest step in log(t + pole)
SAME_SIZE = 1e-9  # values of u this close cannot separate tau2 from sigma2


class Line(NamedTuple):
    row: Row
    pole: float
    top: float  # no peak lies above it
    restricted: bool
    scaled: bool


@inner
def _balance(line: Line, t: Any) -> Any:
    """(gain - cost) / (gain + cost), where the score is gain - cost. `t` may be eight lanes."""
    s = line.row.s
    size = t + line.pole
    w0 = w1 = w2 = b0 = q0 = q1 = q2 = t * 0.0
    for i in range(line.row.n):
        y = s[Y, i]
        b = s[B, i]
        w = size / (s[A, i] + t * b)  # free of units
        bw = w * b
        q = bw * w
        w0 = w0 + w
        w1 = w1 + w * y
        w2 = w2 + w * (y * y)
        b0 = b0 + bw
        q0 = q0 + q
        q1 = q1 + q * y
        q2 = q2 + q * (y * y)
    share = 1.0 / w0
    mu = w1 * share
    gain = q2 - mu * (2.0 * q1 - mu * q0)
    cost = b0 - q0 * share if line.restricted else b0
    if line.scaled:
        cost = cost * (w2 - mu * w1) / float(line.row.n - line.restricted)
    else:
        cost = cost * size
    return (gain - cost) / (gain + cost)


@inner
def _weigh(line: Line, t: float) -> None:
    s = line.row.s
    for i in range(line.row.n):
        s[W, i] = 1.0 / (s[A, i] + t * s[B, i])


@inner
def _regression_balance(line: Line, t: float) -> float:
    row = line.row
    s = line.row.s
    _weigh(line, t)
    rss = solve(row).rss
    gain = cost = 0.0
    for i in range(row.n):
        bw = s[B, i] * s[W, i]
        gain += bw * s[E, i] ** 2
        cost += bw * (1.0 - s[H, i]) if line.restricted else bw
    if line.scaled:
        cost *= rss / (residual_df(row) if line.restricted else row.n)
    return (gain - cost) / (gain + cost)


@inner
def _straighten(balance: float) -> float:
    """1 - cost / gain, which is linear in t for equal variances: the secant needs few steps."""
    return 2.0 * balance / max(1.0 + balance, 1e-300)


@inner
def _rise(t: float, line: Line) -> float:
    return _straighten(_regression_balance(line, t) if line.row.p else _balance(line, t))


_peak = root_finder(_rise)


@inner
def height(line: Line, t: float) -> float:
    _weigh(line, t)
    return log_likelihood(line.row, solve(line.row), line.restricted, line.scaled)


@inner
def _scan(line: Line, span: float, blocks: int, floor: float) -> tuple[float, float, float, bool]:
    """The highest peak, the first and last that reach `floor`, and whether to look closer."""
    points = blocks * WIDTH
    ratio = math.exp(span / (points - 1))
    steps = powers(ratio)
    best = best_height = first = last = math.nan
    start = line.pole
    t = 0.0
    older = 0.0
    old = 0.0
    doubt = False
    ts = balances = steps
    for j in range(points + 1):
        before = t
        if j == points:  # past the end, so that a rise to the end counts as a peak
            now = -1.0
        else:
            if j % WIDTH == 0:
                ts = steps * start - line.pole
                start *= lane(steps, WIDTH - 1) * ratio
                if line.row.p == 0:
                    balances = _balance(line, ts)
            t = lane(ts, j % WIDTH)
            now = _regression_balance(line, t) if line.row.p else lane(balances, j % WIDTH)
            # Two roots could hide between points where the score turns back close to zero.
            bend = abs(older - 2.0 * old + now)
            if j >= 2 and abs(now - older) < 4.0 * bend:
                doubt |= min(abs(older), abs(old), abs(now)) < 0.5 * bend
        if now <= 0.0 and (j == 0 or old > 0.0):
            if j == 0 or j == points:
                peak = 0.0 if j == 0 else line.top
            else:
                peak = _peak(before, _straighten(old), t, _straighten(now), line.pole, line)
            if math.isnan(best) and floor == math.inf:
                best = peak  # usually the only one, so spare the logarithms
            else:
                if math.isnan(best_height):
                    best_height = -math.inf if math.isnan(best) else height(line, best)
                level = height(line, peak)
                if level > best_height:
                    best = peak
                    best_height = level
                if level >= floor:
                    first = peak if math.isnan(first) else first
                    last = peak
        older = old
        old = now
    return best, first, last, doubt


@inner
def peaks(line: Line, floor: float) -> tuple[float, float, float]:
    """The highest point of the line, and the first and last peaks at least as high as `floor`."""
    if not line.top > 0.0:
        reached = 0.0 if floor < math.inf and height(line, 0.0) >= floor else math.nan
        return 0.0, reached, reached
    span = math.log(1.0 + line.top / line.pole)
    blocks = int(span / (STEP * (WIDTH - 1))) + 1
    best = first = last = math.nan
    for closer in (1, 16):
        best, first, last, doubt = _scan(line, span, closer * blocks, floor)
        if not doubt:
            break
    return best, first, last


@inner
def tau_line(row: Row, sigma2: float, restricted: bool) -> Line:
    """The line of tau2 at a given sigma2.

    The score's gain is at most SS / (t + least)^2, and its cost at least df / (t + most), where
    SS is the unweighted sum of squares. `top` is the t at which the two bounds meet.
    """
    s = row.s
    least = math.inf
    most = 0.0
    total = 0.0
    squares = 0.0
    for i in range(row.n):
        a = s[V, i] + sigma2 * s[U, i]
        s[A, i] = a
        s[B, i] = 1.0
        least = min(least, a)
        most = max(most, a)
        total += s[Y, i]
        squares += s[Y, i] ** 2
    squares -= total * total / row.n
    if row.p:
        for i in range(row.n):
            s[W, i] = 1.0
        squares = solve(row).rss
    spread = max(squares, 0.0) / residual_df(row)
    meet = 0.5 * spread + math.sqrt(spread * (0.25 * spread + most - least))
    return Line(row, least, 1.001 * meet - least, restricted, False)


@inner
def scaled_line(row: Row, restricted: bool) -> tuple[Line, float]:
    """With no variance known they are c (1 + t z), with z the u's rescaled to [0, 1].

    Also gives the range of the u's: tau2 is c (1 - t / top), and sigma2 is c t over that range.
    """
    s = row.s
    least = math.inf
    most = 0.0
    for i in range(row.n):
        least = min(least, s[U, i])
        most = max(most, s[U, i])
    for i in range(row.n):
        s[A, i], s[B, i] = 1.0, (s[U, i] - least) / (most - least)
    return Line(row, 1.0, (most - least) / least, restricted, True), most - least


@inner
def _fit_without_variances(row: Row, restricted: bool) -> tuple[float, float]:
    line, gap = scaled_line(row, restricted)
    # One residual has one variance, so its likelihood cannot tell two components apart either.
    if line.top <= SAME_SIZE or (restricted and residual_df(row) < 2):
        return math.nan, math.nan
    t = min(peaks(line, math.inf)[0], line.top)
    _weigh(line, t)
    c = solve(row).rss / (residual_df(row) if restricted else row.n)
    if not c > 0.0:
        return math.nan, math.nan
    return c * (1.0 - t / line.top), c * t / gap


@inner
def sigma_bounds(row: Row, restricted: bool) -> tuple[float, float]:
    """Values of sigma2 between which every peak of the likelihood lies."""
    if row.dof == 0.0:
        return 0.0, solve_at(row, 0.0, 1.0).rss / (residual_df(row) if restricted else row.n)
    low, high, precision = 0.0, 0.0, 0.0
    for i in range(row.n):
        low = min(low, row.s[Y, i])
        high = max(high, row.s[Y, i])
        if row.s[U, i] > 0.0:
            precision += 1.0 / row.s[U, i]
    reach = (high - low) * (10.0 if row.p else 1.0)  # a regression can predict past the effects
    return row.pooled * row.dof / (row.dof + row.missing), (
        row.pooled + reach * reach * precision / row.dof
    )


@inner
def _sigma_score(log_sigma2: float, context: tuple[Row, bool]) -> float:
    """Twice the slope in log sigma2 of the likelihood maximised over tau2."""
    row, restricted = context
    s = row.s
    sigma2 = math.exp(log_sigma2)
    fit = solve_at(row, peaks(tau_line(row, sigma2, restricted), math.inf)[0], sigma2)
    score = row.dof * (row.pooled / sigma2 - 1.0)
    for i in range(row.n):
        w = s[W, i]
        square = s[E, i] ** 2 if row.p else w * (s[Y, i] + row.centre - fit.mu) ** 2
        leverage = s[H, i] if row.p else w * fit.variance
        score += sigma2 * s[U, i] * w * (square - 1.0 + (leverage if restricted else 0.0))
    return score


_sigma_peak = root_finder(_sigma_score)


@inner
def _fit_jointly(row: Row, restricted: bool) -> tuple[float, float]:
    """Scan sigma2, maximising over tau2 at each step."""
    low, high = sigma_bounds(row, restricted)
    left = math.log(low) - 1e-3
    span = math.log(high) + 1e-3 - left
    steps = int(span / (0.5 * STEP)) + 2
    context = (row, restricted)
    best = -math.inf
    tau2 = math.nan
    sigma2 = math.nan
    old = _sigma_score(left, context)
    for _ in range(steps):
        right = left + span / steps
        now = _sigma_score(right, context)
        if old > 0.0 >= now:
            within = math.exp(_sigma_peak(left, old, right, now, 1.0, context))
            line = tau_line(row, within, restricted)
            between = peaks(line, math.inf)[0]
            level = height(line, between) + log_within(row, within)
            if level > best:
                best = level
                tau2 = between
                sigma2 = within
        left = right
        old = now
    return tau2, sigma2


@kernel
def maximum_likelihood(start: int, stop: int, data: Data, restricted: bool, tau2: Array) -> None:
    """tau2 by ML or REML, with every variance known."""
    s = scratch(data)
    for r in range(start, stop):
        row = load(data, r, s)
        enough = residual_df(row) > 0
        tau2[r] = peaks(tau_line(row, 0.0, restricted), math.inf)[0] if enough else math.nan


@kernel
def both_variances(start: int, stop: int, data: Data, restricted: bool, out: Array) -> None:
    """out[:, r] = tau2 and sigma2, with none, some or all of the variances known."""
    s = scratch(data)
    for r in range(start, stop):
        row = load(data, r, s)
        tau2 = math.nan
        sigma2 = row.pooled if row.dof > 0.0 else math.nan
        if residual_df(row) < 1:
            pass
        elif row.missing == row.n:
            tau2, sigma2 = _fit_without_variances(row, restricted)
        elif row.missing == 0:
            tau2 = peaks(tau_line(row, 0.0, restricted), math.inf)[0]
        elif row.dof > 0.0:
            tau2, sigma2 = _fit_jointly(row, restricted)
        out[0, r] = tau2
        out[1, r] = sigma2
