"""Each mark of each plot stands where a number obtained another way says that it should."""

import numpy as np
import pytest
from conftest import frame, limits, log_likelihood, read_text
from pytest import approx
from scipy import integrate, stats

import hetmodel as hm

Z80, EXACT = stats.norm.ppf(0.9), hm.Bayesian(engine="exact")


def line(ax, label):
    (found,) = (x for x in ax.lines if x.get_label().startswith(label))
    return np.array(found.get_data(), dtype=float)


def spans(collection):
    """Each horizontal segment as left, right and height."""
    return np.array([[*x[:, 0], x[0, 1]] for x in collection.get_segments()])


def band(collection, axis=0):
    """The least and greatest of the other coordinate, at each value along this axis."""
    points = collection.get_paths()[0].vertices
    along = np.unique(points[:, axis])
    others = [points[points[:, axis] == x, 1 - axis] for x in along]
    return along, np.array([x.min() for x in others]), np.array([x.max() for x in others])


def texts(ax):
    return [text.get_text() for text in ax.texts]


def results(ax):
    """Each line's estimate and limits, which are three texts."""
    lines = {}
    for text in ax.texts:
        lines.setdefault(text.get_position()[1], []).append(text.get_text().replace("\u2212", "-"))
    return [
        " ".join(x[-3:])
        for x in lines.values()
        if x[-1][-2:-1].isdigit() and x[-2:-1] and x[-2][0] == "["
    ]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_forest(bcg):
    fit = hm.fit(bcg)
    frame = hm.plots.forest(fit, level=0.8, limits=(0.01, 50), columns=["year"])
    plot, w = frame.child_axes[0], 1 / (bcg.variance + fit.tau2)
    squares = [x for x in plot.lines if x.get_marker() == "s"]
    bars = np.array(
        [np.ravel(x.get_data()) for x in plot.lines if x.get_solid_capstyle() == "butt"]
    )
    rows = np.arange(13) + 0.5
    assert np.array([np.ravel(x.get_data()) for x in squares]) == approx(np.c_[bcg.effect, rows])
    assert [x.get_markersize() for x in squares] == approx(2.5 + 7.5 * np.sqrt(w / w.max()))
    assert bars[:13] == approx(
        np.c_[bcg.effect - Z80 * bcg.se, bcg.effect + Z80 * bcg.se, rows, rows]
    )
    assert bars[13] == approx([*limits(fit, "prediction", level=0.8), 15, 15])
    low, high = limits(fit, "mu", level=0.8)
    assert plot.patches[0].get_xy()[:4] == approx(
        np.c_[[low, fit.mu, high, fit.mu], [14, 13.64, 14, 14.36]]
    )
    assert (plot.get_xlim(), plot.get_ylim()) == (approx(np.log([0.01, 50])), (15.5, 0))
    assert [x.get_xdata()[0] for x in plot.lines if x.get_zorder() == 0] == [0]
    assert not any(x.get_marker() in "<>" for x in plot.lines)
    frame.figure.canvas.draw()
    for at, label in enumerate(bcg.labels):  # a study's cells are level with its square
        height = plot.transData.transform((0, rows[at]))[1]
        beside = [
            x
            for x in frame.texts
            if abs(frame.transData.transform(x.get_position())[1] - height) < 0.01
        ]
        a, n1, c, n2, year = (bcg.column(x)[at] for x in ("events1", "n1", "events2", "n2", "year"))
        result = "{:.2f} [{:.2f}, {:.2f}]".format(*np.exp([bcg.effect[at], *bars[at, :2]]))
        cells = [
            label,
            *(f"{x:.0f}" for x in (a, n1, c, n2, year)),
            f"{w[at] / w.sum():.1%}",
            *result.split(),
        ]
        assert [x.get_text() for x in sorted(beside, key=lambda x: x.get_position()[0])] == cells
    assert "RR [80% CI]" in texts(frame) and not any(x[0] in "*†" for x in texts(frame))


def test_the_forests_subgroups_arrows_and_range(bcg):
    frame = hm.plots.forest(hm.fit(bcg), by="allocation")
    plot = frame.child_axes[0]
    parts = [
        hm.fit(bcg.subset(bcg.column("allocation") == x))
        for x in ("random", "alternate", "systematic")
    ]
    for diamond, part in zip(plot.patches, [*parts, hm.fit(bcg)], strict=True):
        assert diamond.get_xy()[[1, 0, 2], 0] == approx([part.mu, *limits(part, "mu")])
    assert any(x.startswith("Subgroup differences: χ²(2) = 1.86, p = 0.39") for x in texts(frame))
    low, high = plot.get_xlim()
    assert low < bcg.effect.min() and bcg.effect.max() < high < 8
    plot = hm.plots.forest(hm.fit(hm.Studies([0, 0.2, 0.1], [0.01, 0.01, 900]))).child_axes[0]
    low, high = plot.get_xlim()
    arrows = {
        (x.get_marker(), x.get_xdata()[0]) for x in plot.lines if x.get_marker() in ("<", ">")
    }
    assert arrows == {("<", low), (">", high)}
    with pytest.raises(hm.DataError, match="two rising values"):
        hm.plots.forest(hm.fit(bcg), limits=(0, 2))


def test_a_published_interval_is_drawn_as_it_was_published():
    text = "study,MD,lower,upper,p,n1,n2\nAlder,-2,-4.2,0.2,,6,6\n"
    text += "Birch,-1,-2.1,0,,40,40\nCedar,-3,,,0.06,5,5"
    fit = hm.fit(read_text(text))
    reach = 3 * stats.t.ppf(0.975, 8) / stats.t.ppf(0.97, 8)
    want = ["-2.0 [-4.2, 0.2]", "-1.0 [-2.1, 0.0]", f"-3.0 [{-3 - reach:.1f}, {reach - 3:.1f}]"]
    assert set(want) < set(results(hm.plots.forest(fit)))
    half = 2.2 * stats.t.ppf(0.9, 10) / stats.t.ppf(0.975, 10)
    assert hm.plots.forest(fit, level=0.8).child_axes[0].lines[0].get_xdata() == approx(
        [-2 - half, -2 + half]
    )
    ratios = hm.fit(read_text("HR,lower,upper\n0.80,0.66,1.00\n0.5,0.3,0.8"))
    assert "0.80 [0.66, 1.00]" in results(hm.plots.forest(ratios))


def test_no_study_has_an_interval_of_no_width():
    n = [10, 15, 20, 30, 40, 60, 80, 100]
    fit = hm.fit(hm.Studies([3.2, 1.4, 4.2, 1.6, 2.1, 5.2, 3.1, 1.0], n1=n, n2=n, measure="MD"))
    shown = texts(hm.plots.forest(fit))
    assert fit.sigma2 == 0 and "3.2" in shown and "gives no interval" in shown[-1]
    assert fit.shrunken()[["lower", "upper"]].isna().all(axis=None)


def test_the_forest_explains_a_corrected_cell_and_keeps_a_studys_own_proportion():
    counts = {"study": ["Alder", "Birch", "Cedar"], "events": [0, 8, 3], "n": [5, 8, 20]}
    shown = texts(hm.plots.forest(hm.fit(frame("PLO", **counts))))
    assert [x[:7] for x in shown if "‡" in x] == ["Alder ‡", "Birch ‡", "‡ A zer"]
    shown = results(hm.plots.forest(hm.fit(frame("PFT", **counts))))
    assert [x[:4] for x in shown[:3]] == ["0.00", "1.00", "0.15"]


@pytest.mark.parametrize(
    ("measure", "ends", "ticks", "name"),
    [
        ("OR", np.log([0.15, 6]), [0.2, 0.5, 1, 2, 5], "Odds ratio (log scale)"),
        ("OR", np.log([0.02, 50]), [0.03, 0.1, 0.3, 1, 3, 10, 30], "Odds ratio (log scale)"),
        ("HR", np.log([0.55, 1.45]), [0.6, 0.8, 1, 1.2, 1.4], "Hazard ratio (log scale)"),
        ("RR", np.log([2e-5, 5e4]), [1e-4, 0.01, 1, 100, 1e4], "Risk ratio (log scale)"),
        ("PLO", [-3.5, 1.5], [0.05, 0.1, 0.25, 0.5, 0.75], "Proportion (logit scale)"),
        ("PLO", [-10, -2.5], [1e-4, 1e-3, 0.01, 0.05], "Proportion (logit scale)"),
        ("ZCOR", [-1.2, 1.2], [-0.75, -0.5, 0, 0.5, 0.75], "Correlation (Fisher's z scale)"),
        ("MD", [-11, 11], [-10, -5, 0, 5, 10], "Mean difference"),
    ],
)
def test_ticks_are_round_and_stand_at_their_values(measure, ends, ticks, name):
    from hetmodel.report.plots import canvas

    ax, scale = canvas.axes(None), hm.Studies([0], [1], measure=measure).scale
    ax.set_xlim(*ends)
    canvas.effect_axis(ax, scale)
    assert [float(x.get_text().replace("\u2212", "-")) for x in ax.get_xticklabels()] == approx(
        ticks
    )
    assert (scale.natural(ax.get_xticks()), ax.get_xlabel()) == (approx(ticks), name)
    assert len(ax.lines) == (measure != "PLO")


def test_the_funnel(partly):
    fit, known = hm.fit(partly), ~np.isnan(partly.variance)
    ax = hm.plots.funnel(fit, level=0.8)
    se, left, right = band(ax.collections[0], axis=1)
    assert np.c_[left, right] == approx(fit.mu + Z80 * np.outer(se, [-1, 1]))
    for drawn, side in zip(ax.lines[:2], (-1, 1), strict=True):
        assert drawn.get_xdata() == approx(
            fit.mu + side * Z80 * np.hypot(drawn.get_ydata(), fit.tau2**0.5)
        )
    assert ax.lines[2].get_xdata()[0] == fit.mu
    assert ax.lines[3].get_xydata() == approx(np.c_[partly.effect, partly.se][known])
    fitted = np.sqrt(fit.sigma2 * (1 / partly.n1 + 1 / partly.n2))
    assert approx(np.c_[partly.effect, fitted][~known]) == line(ax, "SE from").T
    assert (se[0], ax.get_ylim()) == (0, approx((1.08 * np.sqrt(fit.variances.max()), 0)))
    assert legend(hm.plots.funnel(hm.fit(hm.Studies([0, 0.1], [1, 2])))) == ["95% by chance alone"]


def test_shrinkage_and_leaving_one_out(bcg):
    fit, rows = hm.fit(bcg), np.arange(13)
    pull = bcg.variance / (bcg.variance + fit.tau2)
    mean, reach = (
        pull * fit.mu + (1 - pull) * bcg.effect,
        Z80 * np.sqrt(pull * fit.tau2 + (pull * fit.se) ** 2),
    )
    ax = hm.plots.shrinkage(fit, level=0.8)
    assert spans(ax.collections[0]) == approx(np.c_[mean - reach, mean + reach, rows])
    assert np.r_[line(ax, "Shrunken, 80%"), line(ax, "Observed")] == approx(
        np.array([mean, rows, bcg.effect, rows])
    )
    assert line(ax, "Mean")[0, 0] == fit.mu
    assert ([x.get_text() for x in ax.get_yticklabels()], ax.get_ylim()) == (
        list(bcg.labels),
        (12.6, -0.6),
    )
    ax, others = (
        hm.plots.leave_one_out(fit, level=0.8),
        [hm.fit(bcg.subset(rows != i)) for i in rows],
    )
    assert spans(ax.collections[0]) == approx(
        np.c_[[limits(x, "mu", level=0.8) for x in others], rows]
    )
    assert line(ax, "Without")[0] == approx([x.mu for x in others])
    assert ax.patches[0].get_bbox().intervalx == approx(limits(fit, "mu", level=0.8))


def test_the_bubble_plot(bcg):
    regression = hm.REML().regress(bcg, ["latitude", "allocation"])
    ax, x = hm.plots.bubble(regression, level=0.8), bcg.column("latitude")
    fits = [regression.at(latitude=at, allocation="random") for at in (x.min(), x.max())]
    for drawn, name in zip(ax.collections, ("prediction", "mu"), strict=False):
        assert np.array(band(drawn)).T[[0, -1], 1:] == approx(
            np.array([limits(f, name, level=0.8) for f in fits])
        )
    assert line(ax, "Fitted")[:, [0, -1]] == approx(np.array([[13, 55], [f.mu for f in fits]]))
    w = 1 / (bcg.variance + regression.tau2)
    assert np.array(ax.collections[2].get_offsets()) == approx(np.c_[x, bcg.effect])
    assert ax.collections[2].get_sizes() == approx(12 + 220 * w / w.max())
    ax = hm.plots.bubble(regression, "allocation")
    names = [label.get_text() for label in ax.get_xticklabels()]
    fits = [regression.at(latitude=x.mean(), allocation=name) for name in names]
    want = [limits(f, name) for name in ("prediction", "mu") for f in fits]
    assert np.array([bar.get_bbox().intervaly for bar in ax.patches]) == approx(np.array(want))
    assert spans(ax.collections[0]) == approx(
        np.array([[i - 0.25, i + 0.25, f.mu] for i, f in enumerate(fits)])
    )
    assert [names[int(at)] for at in ax.collections[1].get_offsets()[:, 0]] == list(
        bcg.column("allocation")
    )


def is_normal(curve, mean, sd):
    x, y = curve
    return y == approx(stats.norm.pdf(x, mean, sd)) and x[[0, -1]] == approx(
        mean + sd * np.array([-3.75, 3.75]), abs=0.26 * sd
    )


def test_populations_and_true_effects(partly):
    studies = hm.datasets.load("jeong2014")
    fit = hm.DL().fit(studies)
    people, means = hm.plots.populations(fit)
    for at, effect in enumerate(studies.effect):
        assert is_normal(
            np.array(people.lines[at].get_data()), effect, studies.se[at] * studies.n[at] ** 0.5
        )
        assert is_normal(np.array(means.lines[at].get_data()), effect, studies.se[at])
    assert [x.get_title("left") for x in (people, means)] == [
        "Study populations: I²_A = 54.7%",
        "Sampling distributions: I² = 91.5%",
    ]
    reach = 3 * studies.se * studies.n**0.5
    assert people.get_xlim() == approx(
        ((studies.effect - reach).min(), (studies.effect + reach).max())
    )
    joint, smd = hm.fit(partly), hm.fit(hm.datasets.load("normand1999", measure="SMD"))
    assert is_normal(
        np.array(hm.plots.populations(joint)[0].lines[1].get_data()),
        partly.effect[1],
        joint.sigma2**0.5,
    )
    assert is_normal(
        np.array(hm.plots.populations(smd)[0].lines[0].get_data()), smd.studies.effect[0], 1
    )
    ax = hm.plots.true_effects(fit)
    assert is_normal(line(ax, f"True effects, SD {fit.tau2**0.5:.3g}"), fit.mu, fit.tau2**0.5)
    assert is_normal(line(ax, "Observed"), fit.mu, (fit.tau2 / fit.estimate("I2_Q")) ** 0.5)
    assert line(ax, "Studies")[0] == approx(studies.effect)
    assert line(hm.plots.true_effects(hm.fit(hm.Studies([1, 1.1], [1, 1]))), "True")[0] == approx(
        [1.05] * 2
    )


def test_models_side_by_side(bcg):
    found = hm.compare(bcg.subset(range(5)), ["DL", "ML"], level=0.8)
    fits, ax = list(found.fits.values()), hm.plots.models(found)
    for drawn, name in zip(ax.collections, ("prediction", "mu"), strict=True):
        assert spans(drawn) == approx(
            np.array([[*limits(x, name, level=0.8), at] for at, x in enumerate(fits)])
        )
    assert line(ax, "Estimate")[0] == approx([x.mu for x in fits])
    assert legend(ax) == ["80% prediction interval", "80% interval", "Estimate"]
    ax = hm.plots.models(found, "I2")
    assert (spans(*ax.collections)[1, :2], ax.get_xlabel()) == (
        approx(limits(fits[1], "I2", level=0.8)),
        "I²",
    )
    assert ax.xaxis.get_major_formatter()(0.25) == "25%"
    ax = hm.plots.models(hm.compare(hm.Studies([-1, 0.2, 1], [0.1] * 3), ["DL"]), "CV_B")
    assert ax.lines[0].get_xdata()[0] == spans(*ax.collections)[0, 1] > line(ax, "Estimate")[0, 0]


@pytest.mark.parametrize("model", [hm.REML(), hm.ML()])
def test_the_likelihood(bcg, model):
    fit = model.fit(bcg)
    ax = hm.plots.likelihood(fit, level=0.8)
    x, y = line(ax, "Profile")
    heights = log_likelihood(
        bcg.effect, bcg.variance + np.r_[x, fit.tau2][:, None], model.name == "REML"
    )
    assert y == approx(heights[:-1] - heights[-1], abs=1e-9)
    assert (line(ax, "80% cut-off")[1, 0], *line(ax, "Maximum")[:, 0]) == approx(
        (-(Z80**2) / 2, fit.tau2, 0)
    )
    assert ax.get_xlim() == approx((0, 1.5 * limits(fit, "tau2", "profile", 0.8)[1]))
    assert ax.get_ylim()[0] < -(Z80**2) / 2 < 0 < ax.get_ylim()[1]
    assert ax.get_ylabel().startswith("Restricted") == (model.name == "REML")


@pytest.mark.parametrize("name", ["tau", "mu", "M1"])
def test_a_posterior_density(bcg, name):
    posterior = EXACT.fit(bcg)
    ax = hm.plots.posterior(posterior, name, level=0.8)
    x, y = line(ax, "Posterior")
    below = integrate.cumulative_trapezoid(y, x, initial=0)
    assert np.interp(posterior.quantile(name, [0.2, 0.7]), x, below) == approx(
        [0.2, 0.7], abs=0.003
    )
    assert band(ax.collections[0])[0][[0, -1]] == approx(posterior.quantile(name, [0.1, 0.9]))
    assert ax.get_xlim() == approx(
        (posterior.quantile(name, 0.001) * (name == "mu"), posterior.quantile(name, 0.995))
    )
    if law := {"tau": stats.halfnorm(0, 0.5), "mu": stats.norm(0, 4)}.get(name):
        assert line(ax, "Prior") == approx(np.array([x, law.pdf(x)]), rel=1e-4)


def test_a_simulations_panels_bands_and_labels():
    models = [{"model": "REML", "label": "$a^{$"}, {"model": "DL", "label": "_dl"}]
    design = {"k": [10, 5], "tau2": [0, 0.1], "variance": [0.1, {"uniform": [0.1, 1]}]}
    result = hm.simulate(
        {"design": design, "run": {"replicates": 50, "models": models, "level": 0.8}}
    )
    panels, table = hm.plots.simulation(result), result.table()
    assert (len(panels), panels[2].get_title("left")) == (4, "tau2 = 0.1, variance = 0.1")
    rows = table.query("metric == 'coverage' and quantity == 'mu' and model == '_dl' and tau2 > 0")
    rows = rows[rows["variance"] == 0.1].sort_values("k")
    assert panels[2].lines[1].get_xydata() == approx(rows[["k", "value"]].to_numpy(float))
    assert band(panels[2].collections[1])[2] == approx(
        (rows["value"] + 1.96 * rows["mcse"]).to_numpy()
    )
    assert band(panels[2].collections[1])[1] == approx(
        (rows["value"] - 1.96 * rows["mcse"]).to_numpy()
    )
    assert (panels[0].lines[2].get_ydata()[0], panels[0].get_ylabel(), panels[1].get_ylabel()) == (
        0.8,
        "Coverage, mu",
        "",
    )
    panels[0].figure.canvas.draw()
    assert [x.get_text() for x in panels[0].figure.legends[0].get_texts()] == [
        "$a^{$ hksj-floor",
        "_dl hksj-floor",
    ]
    by_name = hm.plots.simulation(result, "bias", x="variance")[0]
    assert ([x.get_text() for x in by_name.get_xticklabels()], by_name.lines[2].get_ydata()[0]) == (
        ["0.1", "uniform(0.1, 1.0)"],
        0,
    )
