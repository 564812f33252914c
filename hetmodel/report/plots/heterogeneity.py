"""Pictures of heterogeneity: what varies, by how much, and how sure we are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hetmodel.analysis.comparison import Comparison
from hetmodel.arrays import Array, quiet
from hetmodel.bayes.families import Normal
from hetmodel.errors import UnavailableError, expect
from hetmodel.families import family_of
from hetmodel.families.base import LIKELIHOOD
from hetmodel.inference.intervals.profile import Region
from hetmodel.inference.measures import QUANTITIES, RATIO, quantity_named
from hetmodel.inference.numerics import lowest, z_value
from hetmodel.output.render import level_text, number, percent
from hetmodel.report.plots import canvas
from hetmodel.report.plots.canvas import BLUE, GREY, INK, RED, normal_density
from hetmodel.results.fit import Fit, expect_fit
from hetmodel.results.posterior import Posterior, parameter_of
from hetmodel.results.rows import rows_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SYMBOLS = {
    "tau2": "τ²",
    "tau": "τ",
    "mu": "μ",
    "sigma2": "σ²",
    "I2": "I²",
    "J2": "J²",
    "I2_A": "I²_A",
}


def _need_heterogeneity(fit: Fit, taker: str) -> None:
    if not (taker == "likelihood" and isinstance(fit, Fit)):  # which keeps any moderators
        expect_fit(fit, taker)
    if not fit.model.random:
        raise UnavailableError("The common-effect model has no heterogeneity to draw. Fit REML.")
    if not np.isfinite(fit.mu):
        raise UnavailableError("The mean is not finite.")
    fit.inference.require(QUANTITIES["I2"])
    if fit.k < 2:
        raise UnavailableError("With one study, heterogeneity is not estimable.")


def _spaced(effect: Array, most: int = 300) -> Array:
    """All the studies or, if there are too many to tell apart, some evenly spaced by rank."""
    if len(effect) <= most:
        return np.arange(len(effect))
    return np.argsort(effect)[np.linspace(0, len(effect) - 1, most // 3).round().astype(int)]


def _density_axes(ax: Axes) -> None:
    ax.set_yticks([])
    ax.set_ylim(bottom=0)
    ax.spines["left"].set_visible(False)


def populations(fit: Fit, *, ax: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Each study's individuals beside its estimate's sampling distribution (Yang et al. 2025).

    Args:
        fit: Of means, MD or SMD.
        ax: A pair of axes. I2_A describes the overlap on the left, and I2 that on the right.
    """
    _need_heterogeneity(fit, "populations")
    fit.inference.require(QUANTITIES["I2_A"])
    studies = fit.studies
    batch = fit.inference.batch
    errors = np.sqrt(fit.variances)
    if studies.scale.standardised:
        spreads = np.ones(fit.k)
    else:
        assert batch.unit is not None
        spreads = np.sqrt(
            np.where(
                np.isnan(studies.variance), fit.variances / batch.unit[0], batch.sample_variances[0]
            )
        )
    if not errors.all():
        raise UnavailableError(
            "sigma2 is estimated as 0, so the populations have no spread to draw."
        )
    pair = canvas.figure((8.0, 3.2)).subplots(1, 2, sharex=True) if ax is None else ax
    ends = (studies.effect - 3 * spreads).min(), (studies.effect + 3 * spreads).max()
    drawn = _spaced(studies.effect)
    some = f" ({len(drawn)} of {fit.k:,})" if len(drawn) < fit.k else ""
    panels = ((spreads, "Study populations", "I2_A"), (errors, "Sampling distributions", "I2"))
    for panel, (sds, title, measure) in zip(pair, panels, strict=True):
        canvas.axes(panel)
        for effect, sd in zip(studies.effect[drawn], sds[drawn], strict=True):
            x = effect + sd * np.linspace(-4, 4, 121)
            panel.plot(
                x,
                normal_density(x, effect, sd),
                color=BLUE,
                linewidth=1,
                alpha=max(0.3, fit.k**-0.25),
            )
        panel.set_xlim(*ends)
        _density_axes(panel)
        canvas.label(
            panel, title=f"{title}{some}: {_SYMBOLS[measure]} = {percent(fit.estimate(measure))}"
        )
        canvas.effect_axis(panel, studies.scale)
    return pair


def true_effects(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The spread of the observed effects beside that of the true ones (Borenstein et al. 2017).

    Args:
        fit: A fit without moderators.
        ax: Axes to draw in.
    """
    _need_heterogeneity(fit, "true_effects")
    ax = canvas.axes(ax, (6.0, 3.4))
    split = fit.variance_split()
    effect = fit.studies.effect
    effect = effect[_spaced(effect)]
    observed, true = np.sqrt([split.observed, split.true])
    for sd, colour, style, name in ((observed, GREY, "--", "Observed"), (true, BLUE, "-", "True")):
        text = f"{name} effects, SD {number(sd, 3)}"
        if sd > 0.02 * observed:
            x = fit.mu + sd * np.linspace(-3.5, 3.5, 201)
            ax.plot(x, normal_density(x, fit.mu, sd), style, color=colour, label=text)
            ax.fill_between(x, normal_density(x, fit.mu, sd), color=colour, alpha=0.12, linewidth=0)
        else:
            ax.axvline(fit.mu, color=colour, label=text)
    ax.plot(
        effect,
        np.full(len(effect), 0.03),
        "|",
        color=INK,
        transform=ax.get_xaxis_transform(),
        label="Studies" if len(effect) == fit.k else f"{len(effect)} of the studies",
    )
    _density_axes(ax)
    canvas.effect_axis(ax, fit.studies.scale)
    canvas.legend(ax)
    return ax


def models(comparison: Comparison, quantity: str = "mu", *, ax: Axes | None = None) -> Axes:
    """One quantity under each fit of a comparison; mu comes with its prediction interval.

    Args:
        comparison: From `compare`, `subgroups` or a sensitivity analysis.
        quantity: A name, such as "mu", "tau2" or "M1".
        ax: Axes to draw in.
    """
    expect(comparison, Comparison, "models", "a comparison, such as hetmodel.compare(studies)")
    wanted = quantity_named(quantity)
    ax = canvas.rows_axes(ax, list(map(comparison.label, comparison.fits)), 0.36)
    rows = [
        rows_of(fit, comparison.level, only=(wanted.name, "prediction"))
        for fit in comparison.fits.values()
    ]
    layers = [("prediction", RED, 1.2, "Prediction")] if wanted.name == "mu" else []
    for name, colour, width, text in (*layers, (wanted.name, BLUE, 4.0, "Estimate")):
        values = np.array([found[name].values if name in found else [np.nan] * 3 for found in rows])
        if name in ("mu", "prediction"):
            values = comparison.studies.scale.placed_each(values, comparison.scales)
        finite = values[np.isfinite(values)]
        if not len(finite):
            continue
        edge = finite.max() + 0.15 * np.ptp(finite)
        y = np.arange(len(rows))
        text = (
            f"{level_text(comparison.level)} "
            f"{'prediction ' if text == 'Prediction' else ''}interval"
        )
        ax.hlines(
            y, values[:, 1], np.minimum(values[:, 2], edge), colour, linewidth=width, label=text
        )
        ax.plot(
            np.where(np.isposinf(values[:, 2]), edge, np.nan), y, ">", color=colour, markersize=9
        )
    ax.plot(
        values[:, 0],
        np.arange(len(rows)),
        "o",
        color=INK,
        markerfacecolor="white",
        label="Estimate",
    )
    _quantity_axis(ax, comparison.studies.scale, wanted.name)
    canvas.legend(ax)
    return ax


def _quantity_axis(ax: Axes, scale: Any, name: str) -> None:
    if name in ("mu", "prediction"):
        return canvas.effect_axis(ax, scale)
    if QUANTITIES[name].is_share:
        ax.xaxis.set_major_formatter(lambda value, _: f"{100 * value:.4g}%")
    return canvas.label(ax, _SYMBOLS.get(name, name))


def _deviance_over_j2(region: Region, shares: Array) -> Array:
    """At each J2, the likelihood maximised over the sum tau2 + sigma2."""
    batch = region.batch
    rows = np.zeros(len(shares), np.int64)
    top = float(region.tau2[0] + region.sigma2[0])  # type: ignore[index]

    def negative(x: Array) -> Array:
        total = top * np.exp(24.0 * (x - 0.5))
        found = batch.at(
            shares[:, None] * total, (1.0 - shares[:, None]) * total, rows=rows, logs=True
        )
        return -(found.restricted if region.restricted else found.full)  # type: ignore[operator]

    return 2.0 * (region.floor + lowest(negative, len(shares), 6)[0])


def likelihood(fit: Fit, *, ax: Axes | None = None, level: float = 0.95) -> Axes:
    """The profile likelihood over tau2, or over J2 where variances are missing.

    Args:
        fit: A fit without moderators.
        ax: Axes to draw in.
        level: Of the intervals, as a fraction.
    """
    _need_heterogeneity(fit, "likelihood")
    if LIKELIHOOD in fit.inference.offers:
        return _own_likelihood(fit, ax, level)
    family = family_of(batch := replace(fit.inference.batch, uses_sds=False))
    region = Region(family, fit.model.restricted is not False, level)
    cut = z_value(level) ** 2
    with quiet():
        if region.sigma2 is not None:
            name = "J2"
            x = np.sin(np.linspace(0, 0.5 * np.pi, 301)) ** 2
            best = region.tau2 / (region.tau2 + region.sigma2)
            deviance = _deviance_over_j2(region, x) + cut
        else:
            name = "tau2"
            x = 1.5 * region.limits()[0, 1] * np.linspace(0, 1, 301) ** 2
            found = batch.at(x[None], logs=True)
            heights = found.restricted if region.restricted else found.full
            best, deviance = region.tau2, 2.0 * (region.floor - heights[0]) + cut  # type: ignore[index]
    return _profile_plot(fit, ax, name, x, deviance, best, level, region.restricted)


def _own_likelihood(fit: Fit, ax: Axes | None, level: float) -> Axes:
    x = (
        1.5
        * min(
            fit.interval("tau2", "profile", level).upper, 100.0 * fit.inference.family.span[0] ** 2
        )
        * np.linspace(0, 1, 301) ** 2
    )
    found = fit.inference.family.at(x[None], logs=True)
    restricted = bool(fit.model.restricted)
    heights: Any = found.restricted if restricted else found.full
    return _profile_plot(
        fit,
        ax,
        "tau2",
        x,
        2.0 * (heights.max() - heights[0]),
        np.array([fit.tau2]),
        level,
        restricted,
    )


def _profile_plot(
    fit: Fit,
    ax: Axes | None,
    name: str,
    x: Array,
    deviance: Array,
    best: Array,
    level: float,
    restricted: bool,
) -> Axes:
    ax = canvas.axes(ax)
    cut = z_value(level) ** 2
    ax.plot(x, -0.5 * deviance, color=BLUE, label="Profile")
    ax.axhline(
        -0.5 * cut, color=RED, linestyle="--", linewidth=1, label=f"{level_text(level)} cut-off"
    )
    ax.plot(best, 0.0, "o", color=INK, clip_on=False, label="Maximum")
    ax.set(xlim=(0, x[-1]), ylim=(-1.3 * cut, 0.1 * cut))
    canvas.label(ax, y=f"{'Restricted log' if restricted else 'Log'}-likelihood below its maximum")
    _quantity_axis(ax, fit.studies.scale, name)
    canvas.legend(ax)
    return ax


def posterior(
    fit: Posterior, quantity: str = "tau", *, ax: Axes | None = None, level: float = 0.95
) -> Axes:
    """A posterior density with its interval; for tau and mu, beside the prior.

    Args:
        fit: A Bayesian fit.
        quantity: A name, such as "mu", "tau2" or "M1".
        ax: Axes to draw in.
        level: Of the intervals, as a fraction.
    """
    if not isinstance(fit, Posterior):
        raise UnavailableError("This plot needs a Bayesian fit (--method Bayesian).")
    wanted = parameter_of(fit, quantity)
    ax = canvas.axes(ax, (6.0, 3.4))
    low, high = fit.quantile(quantity, [0.001, 0.95 if wanted.name == "CV_B" else 0.995])
    low = low if wanted.name in ("mu", "prediction", "H2", "DR") else 0.0
    rough = fit.diagnostics or (wanted.group == RATIO and LIKELIHOOD in fit.inference.family.offers)
    edges = np.linspace(low, high, 41 if rough else 201)
    x = 0.5 * (edges[1:] + edges[:-1])
    step = edges[1] - edges[0]
    with quiet():
        density = np.diff(fit.inference.cdf(wanted, edges)[0]) / step
    limits = fit.interval(quantity, level=level)
    priors = fit.priors
    ax.plot(x, density, color=BLUE, label="Posterior")
    inside = np.linspace(limits.lower, min(limits.upper, x[-1]), 200)
    text = f"{level_text(level)} interval"
    ax.fill_between(
        inside, np.interp(inside, x, density), color=BLUE, alpha=0.15, linewidth=0, label=text
    )
    if wanted.name == "tau" and not fit.inference.family.dependence():
        ax.plot(
            x, np.diff(priors.tau.cdf(edges)) / step, "--", color=RED, label=f"Prior: {priors.tau}"
        )
    elif wanted.name == "mu" and isinstance(priors.mu, Normal):
        ax.plot(
            x,
            normal_density(x, priors.mu.mean, priors.mu.sd),
            "--",
            color=RED,
            label=f"Prior: {priors.mu}",
        )
    ax.set_xlim(low, high)
    _density_axes(ax)
    _quantity_axis(ax, fit.studies.scale, wanted.name)
    canvas.legend(ax)
    return ax
