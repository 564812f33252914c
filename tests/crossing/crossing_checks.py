"""What must hold of any fit, under each analysis and output. A check may end in a DataError."""

import inspect
import json
import math
import pickle
import re
from contextlib import contextmanager
from functools import partial
from unittest import mock

import docx
import numpy as np
import openpyxl
from crossing_advice import follow_all
from matplotlib.text import Text
from pytest import approx

import hetmodel as hm
from hetmodel.analysis.small_studies import small_study_checks
from hetmodel.report.document import content, sections

CHECKS = {}
NAN = re.compile(r"\bnan\b|\bNone\b", re.IGNORECASE)
NUMBER = r"-?(?:\d+(?:\.\d+)?(?:e[-+]\d+)?|inf)"


def check(function):
    CHECKS[function.__name__] = function
    return function


def assert_clear(error):
    assert re.fullmatch(r"\S.{15,}[.?]", str(error), re.DOTALL), error
    assert not re.search(r"\bnan\b", str(error)), error


@contextmanager
def may_refuse():
    """Only a refusal of ours passes, and only if it is a sentence."""
    try:
        yield
    except hm.DataError as error:
        assert_clear(error)


def same(first, second, what="", rel=2e-5):
    first, second = np.array(first, float), np.array(second, float)
    assert first == approx(second, rel, 1e-7, nan_ok=True), what


def has_no_nan(text):
    assert not [x for x in NAN.findall(str(text)) if x != "none"], text


def numbers(fit, names=("mu", "prediction", "tau2", "I2", "M1"), like=None):
    """Estimates and limits, by the fit's default methods or by those of another."""
    found = {}
    for name in (x for x in names if x in fit.quantities):
        found[name] = [fit.estimate(name)]
        if fit.methods(name):
            limits = fit.interval(name, like.methods(name)[0] if like and fit.k > 1 else None)
            found[name] += [limits.lower, limits.upper]
    return found


def same_fits(first, second, what, **options):
    one, two = numbers(first, **options), numbers(second, like=first, **options)
    assert one.keys() == two.keys(), what
    for name in one:
        same(one[name], two[name], (what, name))


def natural(fit, name="mu"):
    """From the JSON, where a value that is not finite is null."""
    return np.array(list(fit.to_dict()["natural"][name].values()), float)


def finite(values):
    values = np.array(values, float)
    return np.where(np.isfinite(values), values, np.nan)


def printed_as(texts, values, what):
    """Each text is its value, rounded at its own last digit."""
    assert len(texts) == np.count_nonzero(~np.isnan(finite(values))) + str(texts).count("inf"), what
    for text, value in zip(texts, values, strict=False):
        if "inf" not in text:
            digits, _, power = text.partition("e")
            unit = 10.0 ** (int(power or 0) - len(digits.partition(".")[2]))
            assert abs(float(text) - value) <= 0.501 * unit, (what, texts, values)


def numbers_in(text):
    return re.findall(NUMBER, text.replace("\u2212", "-"))


def texts_of(axes):
    figure = np.ravel(axes)[0].figure
    return [x for x in figure.findobj(Text) if x.get_text()]


def forest_rows(axes, label):
    """The last three numbers on each line with this label: an estimate and its limits."""
    lines = {}
    for text in (x for x in axes.texts if x.get_text()):
        lines.setdefault(round(text.get_position()[1], 3), []).append(text.get_text())
    rows = (" ".join(x) for x in lines.values() if x[0] == label)
    return [numbers_in(row.rpartition("%")[2]) for row in rows]


def sheet_rows(result, folder):
    hm.export(result, folder / "table.xlsx")
    header, *rows = openpyxl.load_workbook(folder / "table.xlsx")["Table"].values
    return [dict(zip(header, row, strict=True)) for row in rows]


def sheet_means(result, folder):
    return [finite([x["mu"], x["mu_lower"], x["mu_upper"]]) for x in sheet_rows(result, folder)]


def baseline(fit):
    try:
        return fit.absolute().baseline
    except hm.UnavailableError:
        return math.nan


@check
def a_subgroup_is_its_studies_alone(case, fit, folder):
    groups = hm.subgroups(fit, "site")
    has_no_nan(text := str(groups))
    if "Let the subgroups share" in " ".join(groups.notes):
        assert math.isfinite(hm.subgroups(fit, "site", tau2="shared").test.p)
    if "shared tau2" in groups.heading:
        return
    for (name, part), row in zip(groups.fits.items(), sheet_means(groups, folder), strict=True):
        alone = case.but(frame=case.frame[case.frame["site"] == name], model=part.model).fit()
        same_fits(part, alone, name)
        alone = alone.using(mu=part.methods("mu")[0])
        for found in (natural(part), row):
            same(found, natural(alone), name)
        same(baseline(part), baseline(alone), name)
        line = re.search(rf"(?m)^{name} +{alone.k} +(\S+( \[.*?\])?)", text)
        printed_as(numbers_in(line[1]), natural(alone), name)


@check
def subgroups_in_a_forest(case, fit, folder):
    drawn = hm.plots.forest(fit, by="site")
    has_no_nan([x.get_text() for x in texts_of(drawn)])
    groups = hm.subgroups(fit, "site", fit.model.for_batches(fit))
    for row, part in zip(forest_rows(drawn, "Subtotal"), groups.fits.values(), strict=True):
        printed_as(row, natural(part), "subtotal")


@check
def a_shared_tau2_is_one_parameter(case, fit, folder):
    groups = hm.subgroups(fit, "site", tau2="shared")
    has_no_nan(groups)
    first, second = groups.fits.values()
    same_fits(first, second, "shared", names=("tau2", "I2"))
    for name, part in groups.fits.items():
        own = case.but(frame=case.frame[case.frame["site"] == name]).read()
        same(natural(part)[0], finite(own.scale.natural(part.mu)), name)


@check
def a_refit_is_its_studies_alone(case, fit, folder):
    studies, model = fit.studies, fit.model.for_batches(fit)
    for refits in (hm.leave_one_out(fit), hm.cumulative(fit, "dose")):
        has_no_nan(refits)
        units = np.array(studies.cluster if refits.unit == "cluster" else studies.labels)
        table, rows = refits.table(["mu", "tau2"]), sheet_means(refits, folder)
        for at in (1, len(table) - 2, 0):
            kept = units != refits.labels[at]
            if "Adding" in str(refits):
                kept = np.isin(units, refits.labels[: at + 1])
            with may_refuse():
                alone = case.of(np.array(studies.labels)[kept]).but(model=model).fit()
                for name, values in numbers(alone, ("mu", "tau2"), fit).items():
                    same(table.iloc[at].filter(regex=f"^{name}"), values, (name, at))
                if alone.k > 1:
                    alone = alone.using(mu=fit.methods("mu")[0])
                same(rows[at], natural(alone), at)


@check
def a_moderators_unit_and_origin_change_only_the_coefficients(case, fit, folder):
    first = fit.model.regress(case.read(), "dose")
    has_no_nan(first)
    has_no_nan(first.methods_text())
    json.dumps(first.to_dict(), allow_nan=False)
    moved = case.but(frame=case.frame.assign(dose=2020 + 1e-4 * case.frame["dose"]))
    second = fit.model.regress(moved.read(), "dose")
    columns = ["estimate", "se", "lower", "upper"]
    slopes = [x.table()[columns].iloc[1].to_numpy(float) for x in (first, second)]
    same(slopes[0], 1e-4 * slopes[1], "slope", 1e-4)
    for name, values in numbers(first.at(dose=3)).items():
        same(values, numbers(second.at(dose=2020.0003))[name], name, 1e-4)
    if math.isfinite(first.terms[1].mu + first.centre.mu):
        same(second.terms[0].mu, first.terms[0].mu - 2020e4 * first.terms[1].mu, "intercept", 1e-4)
    same(first.omnibus().p, second.omnibus().p, "omnibus", 1e-4)


@check
def clusters_of_one_change_nothing(case, fit, folder):
    if fit.studies.has_clusters:
        return
    other = case.but(cluster=None if case.cluster else "study").fit()
    same_fits(fit, other, "clusters of one")
    same(baseline(fit), baseline(other))
    options = {"quantities": ["mu"], "tau2": [0.3 * np.var(fit.studies.effect)], "replicates": 4}
    tables = [hm.calibrate(x, **options) for x in (fit, other)]
    has_no_nan(tables[0])
    same(*(x.table()[["coverage", "width"]] for x in tables), "calibrate")


def leaves(value):
    """Each key and each value of some JSON."""
    if not isinstance(value, dict | list | tuple):
        yield value
        return
    for item in value.items() if isinstance(value, dict) else value:
        yield from leaves(item)


@check
def saving_changes_nothing(case, fit, folder):
    fit = fit.using(mu=[x for x in fit.methods("mu") if x != "profile"][-1])
    copies = [pickle.loads(pickle.dumps(fit))]
    if isinstance(fit, hm.Posterior):
        fit.save(folder / "posterior.nc")
        copies.append(hm.load(folder / "posterior.nc"))
    for copy in copies:
        wanted = [approx(x, 1e-8) if type(x) is float else x for x in leaves(fit.to_dict())]
        assert list(leaves(copy.to_dict())) == wanted
        assert str(copy) == str(fit)
        same(baseline(copy), baseline(fit))
    hm.export(studies := case.read(), folder / "studies.csv")
    again = hm.read(folder / "studies.csv", measure=case.measure)
    same([again.effect, again.variance], [studies.effect, studies.variance], "exported", 1e-12)


@check
def every_output_gives_the_same_numbers(case, fit, folder):
    mean, scale = natural(fit), fit.studies.scale
    limits = fit.interval("mu")
    same(mean, finite(scale.natural(np.array([fit.mu, limits.lower, limits.upper]))), "JSON")
    json.dumps(fit.to_dict(), allow_nan=False)

    for text in (str(fit), fit.summary(all=True)):
        has_no_nan(text)
        pattern = (
            rf"(?:Mean|Average {scale.label}): (\S+?)(?:, 95% [a-z ]+ (\S+) to ([^\s,;]+))?[,;\s]"
        )
        printed_as(
            numbers_in(" ".join(filter(None, re.search(pattern, text).groups()))), mean, "text"
        )

    row = sheet_rows(fit, folder)[0]
    same(finite([row["estimate"], row["lower"], row["upper"]]), mean, "Excel")
    assert row.get("scale", scale.label) == scale.label

    hm.export(fit, folder / "table.docx")
    word = docx.Document(folder / "table.docx")
    has_no_nan([x.text for x in word.paragraphs])
    cells = [x.text for x in word.tables[0].rows[1].cells]
    printed_as(numbers_in(" ".join(cells[1:4])), mean, "Word")

    drawn = hm.plots.forest(fit)
    texts = [x.get_text() for x in texts_of(drawn)]
    has_no_nan(texts)
    printed_as(*forest_rows(drawn, "Total"), mean, "forest")
    (heading,) = (x.partition(" [")[0] for x in texts if re.search(r" \[95% \w+\]$", x))
    # A short name stands for natural values only where it is not that of a transform.
    assert heading.lower() == scale.label or (
        heading == scale.name and (not scale.transform or "ratio" in scale.label)
    )


@check
def no_analysis_prints_nan(case, fit, folder):
    has_no_nan(fit.methods_text())
    has_no_nan(small_study_checks(fit)[0])
    analyses = [hm.influence, hm.trim_and_fill, hm.prior_sensitivity, hm.rho_sensitivity]
    for analysis in (*analyses, hm.Fit.absolute, hm.Fit.shrunken):
        with may_refuse():
            found = analysis(fit)
            has_no_nan(hm.to_markdown(found) if hasattr(found, "itertuples") else found)
    has_no_nan(hm.missing_sensitivity(fit.studies))


@check
def every_plot_is_drawn(case, fit, folder):
    for plot in (getattr(hm.plots, name) for name in hm.plots.__all__ if name != "forest"):
        if "fit" in inspect.signature(plot).parameters:
            with may_refuse():
                has_no_nan([x.get_text() for x in texts_of(plot(fit))])


@check
def the_report_gives_the_same_numbers(case, fit, folder):
    """Its plots are checked above, and its simulation is cut short."""
    with (
        mock.patch.object(content.Section, "draw"),
        mock.patch.object(sections, "calibrate", partial(hm.calibrate, replicates=2)),
    ):
        hm.write_report(fit, folder / "report.html")
    page = re.sub(
        r"(?s)<style.*?</style>|<[^>]*>", " ", (folder / "report.html").read_text("utf-8")
    )
    has_no_nan(page)
    found = re.search(r"Across .*? is (\S+?)(?: \(95% interval (\S+) to ([^\s;)]+)|\.?\s)", page)
    printed_as(numbers_in(" ".join(filter(None, found.groups()))), natural(fit), "finding")


@check
def a_flat_likelihood_gives_no_narrow_interval(case, fit, folder):
    if not fit.model.random or fit.k < 2 or isinstance(fit, hm.Posterior):
        return
    heights = fit.inference.family.at(
        np.array([[0.0, 0.1, 1.0, 9.0]]), fit.inference.others, logs=True
    ).full
    for method in (x for x in fit.methods("tau2") if x in ("calibrated", "profile", "q-profile")):
        limits = fit.interval("tau2", method)
        if np.ptp(heights) < 1e-3:
            assert (limits.lower, limits.upper > 9) == (0, True), limits
        assert limits.upper > limits.lower or limits.note, limits
    for name in ("mu", "prediction"):
        limits = fit.interval(name)
        assert not limits.upper <= limits.lower, limits
    if "happen to agree" in str(fit):
        assert fit.tau2 == 0


@check
def a_chosen_interval_is_used_or_said_not_to_be(case, fit, folder):
    method = "hdi" if isinstance(fit, hm.Posterior) else "wald" if fit.model.random else "t"
    chosen = fit.using(mu=method)
    assert chosen.to_dict()["quantities"]["mu"]["method"] == method
    for analysis in (partial(hm.subgroups, by="site"), hm.trim_and_fill, hm.rho_sensitivity):
        with may_refuse():
            found = analysis(chosen)
            used = {x.interval("mu").method for x in found.fits.values()}
            assert used == {method} or method in " ".join(found.notes), analysis
    found = hm.leave_one_out(chosen).interval("mu")
    assert found.method == method or "its own Wald interval" in found.note


@check
def clusters_and_programs_are_used_or_said_not_to_be(case, fit, folder):
    if fit.studies.has_clusters:
        unclustered = case.but(cluster=None, model=None).fit()
        said = "takes the effects as independent" in " ".join(fit.notes)
        assert said or fit.se != unclustered.se
        if rho := getattr(fit.model, "rho", 0):
            assert f"correlation of {rho}" in fit.methods_text()
            assert hm.egger(fit).bias != hm.egger(fit.studies).bias
    for like in ("metafor", "revman5"):
        with may_refuse():
            theirs = hm.fit(case.read(), fit.model, like=like)
            has_no_nan(theirs)
            assert theirs.interval("mu").method == "wald"
            assert {
                x.interval("mu").method for x in hm.subgroups(theirs, "site").fits.values()
            } == {"wald"}


@check
def advice_can_be_followed(case, fit, folder):
    follow_all(case)
