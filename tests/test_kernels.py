"""The two ways of running a kernel, and the choice between them."""

import json
import math
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numba
import numpy as np
import pytest
from conftest import python
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

import hetmodel as hm
from hetmodel.arrays import quiet
from hetmodel.data.batch import make_batch
from hetmodel.inference.intervals.profile import Region, ScaledRegion
from hetmodel.inference.measures import QUANTITIES, Point
from hetmodel.inference.mixture import MU, NEW_EFFECT, Mixture, prior_rows
from hetmodel.kernels.normal import profile
from hetmodel.kernels.normal.wls import likelihoods, load, scratch, solve_lanes
from hetmodel.kernels.numerics.quantiles import prepare, quantile
from hetmodel.kernels.posterior.quadrature import REFERENCE
from hetmodel.kernels.runtime import compiled, interpreted, jit
from hetmodel.kernels.runtime.jit import kernel
from hetmodel.kernels.runtime.simd import atan, exp, log, log1p, normal_cdf, ramp, read, write

CASES = Path(__file__).with_name("kernel_cases.py")


def both(function, *arguments):
    """What a kernel leaves in its last argument, compiled and not."""
    found = [np.array(arguments[-1]) for _ in range(2)]
    plain = compiled.dispatcher(jit.Source(function.function)).py_func  # so as to cache nothing
    numba.njit(error_model="numpy", fastmath={"contract"})(plain)(*arguments[:-1], found[0])
    interpreted.run(function, (*arguments[:-1], found[1]))
    return found


@kernel
def _functions(x, out):
    for at in range(0, x.shape[1], 8):
        values = read(x, 0, at)
        write(out, 0, at, exp(values))
        write(out, 1, at, log(values))
        write(out, 2, at, log1p(values))
        write(out, 3, at, atan(values))
        write(out, 4, at, normal_cdf(values))


def test_functions_of_lanes_are_as_exact_as_numpys():
    rng = np.random.default_rng(1)
    edges = [0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 1e-310, 1e308]
    wide = rng.choice([-1, 1], 2000) * 10 ** rng.uniform(-20, 2.8, 2000)
    x = np.r_[edges, rng.uniform(-37, 9, 2000), wide][None]
    fast, slow = both(_functions, x, np.empty((5, x.size)))
    np.testing.assert_allclose(fast[:4], slow[:4], 1e-13)
    np.testing.assert_allclose(fast[4], slow[4], 2e-12, 1e-305)


@kernel
def _edges(x, out):
    zero, total = 0.0, 0.0
    out[0], out[1], out[2], out[3] = 1.0 / zero, total / zero, math.log(zero), math.log(x)
    out[4], out[5], out[6] = math.exp(800.0 - x), math.sqrt(x), (1e200 * x) ** 2
    out[7], out[8], out[9] = math.lgamma(zero), float(len(out) - 12) ** -1.0, x**0.5
    out[10], out[11] = max(x, math.nan), min(x, math.nan)


def test_python_gives_infinity_and_nan_where_compiled_code_does():
    fast, slow = both(_edges, -1.0, np.empty(12))
    inf, nan = np.inf, np.nan
    np.testing.assert_array_equal(slow, [inf, nan, -inf, nan, inf, nan, inf, inf, inf, nan, -1, -1])
    np.testing.assert_array_equal(fast, slow)


@kernel
def _quantiles(parts, df, goals, out):
    count = prepare(parts, parts.shape[1] - 8, 0.0)
    for j in range(len(goals)):
        out[j] = quantile(parts, count, df, 1.0, goals[j])


@pytest.mark.parametrize("df", [1.0, 2.0, 7.0, 500.0, np.inf])
def test_quantiles_of_far_apart_parts(df):
    mass, mean, scale = np.array([[0.9, 0.07, 0.03], [0, 50, -1e4], [1e-3, 2, 1e3]])
    parts, goals = np.pad([mass, mean, scale], ((0, 0), (0, 8))), np.array([0.5, 0.1, 0.03, 1e-6])
    found = np.empty(4)
    interpreted.run(_quantiles, (parts, df, goals, found))
    assert stats.t.sf(found[:, None], df, mean, scale) @ mass == approx(
        goals, 1e-7 if df < 200 or df == np.inf else 1e-5
    )


def _cases(**environment):
    run = subprocess.run(
        [sys.executable, CASES], capture_output=True, text=True, env=os.environ | environment
    )
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def test_both_paths_give_the_same_results_and_every_kernel_is_tried():
    fast, slow = (_cases(HETMODEL_KERNELS=x) for x in ("compiled", "python"))
    assert (fast.pop("numba"), slow.pop("numba")) == (True, False)
    assert fast.pop("untried") == []
    slow.pop("untried")
    assert fast.keys() == slow.keys() and len(fast) > 1000
    differ = {
        key: (x, slow[key])
        for key, x in fast.items()
        if slow[key] != (x if isinstance(x, str) else approx(x, 1e-6, 1e-7 * abs(x[-1]), True))
    }
    assert differ == {}


FIT = "import sys, hetmodel as hm; bcg = hm.datasets.load('bcg'); "
AUTO = {"HETMODEL_KERNELS": "auto"}


@pytest.mark.parametrize(
    "job",
    [
        "print(hm.fit(bcg))",
        "hm.Bayesian(engine='exact').fit(bcg).table()",
        "print(hm.fit(hm.datasets.load('lung_surgery')))",
    ],
)
def test_a_small_job_does_not_import_numba(job):
    assert python(f"{FIT}{job}; print('numba' in sys.modules)", **AUTO).stdout.endswith("False\n")


def test_a_loop_ends_up_compiled_and_sooner_if_the_cache_is_warm(tmp_path):
    code = f"""{FIT}
from hetmodel.kernels.numerics.validate import extremes
count = 0
while not extremes.machine_code and count < 5000:
    hm.Studies(bcg.effect, bcg.variance)
    count += 1
print(count)"""
    cold, warm = (python(code, NUMBA_CACHE_DIR=str(tmp_path), **AUTO) for _ in range(2))
    assert ("compiling" in cold.stderr, warm.stderr) == (True, "")
    assert 100 < int(warm.stdout) < 200 < 3000 < int(cold.stdout) < 4500


def test_a_run_that_is_given_up_starts_its_random_stream_again():
    code = f"{FIT}print(hm.fit(bcg).test('I2', resamples=30000).p, 'numba' in sys.modules)"
    code = code.replace("hm.fit(bcg)", "hm.fit(hm.Studies(0.3 * bcg.effect, bcg.variance))")
    assert python(code, **AUTO).stdout == python(code).stdout != ""


def test_a_simulation_is_compiled_from_its_first_fit_whatever_its_workers():
    code = """import hetmodel as hm
from hetmodel.kernels.normal.likelihood import maximum_likelihood as x
design = {"kind": "MEAN", "k": [3, 5], "n": 20, "mu": 1, "tau2": 0.5, "sigma2": 1}
study = {"design": design, "run": {"models": ["REML"], "replicates": 20}}
print(hm.simulate(study, workers=%d).table().to_csv(), x.spent)"""
    one, two = (python(code % count, **AUTO) for count in (1, 2))
    assert one.stdout == two.stdout and one.stdout.endswith(" 0\n"), one.stderr


def test_a_wrong_setting_is_named():
    assert (
        "must be auto, compiled or python"
        in python(FIT + "hm.fit(bcg)", HETMODEL_KERNELS="fast").stderr
    )


@pytest.mark.parametrize(
    ("model", "k"), [(hm.REML(), 6), (hm.ML(), 6), (hm.REML(), 13), (hm.DL(), 8)]
)
def test_eight_fits_at_once_equal_single_ones_wherever_they_stand(model, k):
    rng = np.random.default_rng(3)
    v = 10 ** (rng.uniform(0, 6, (4000, 1)) * rng.uniform(-1, 0, (4000, k)))
    y = rng.standard_t(1.5, v.shape) * np.sqrt(v + rng.choice([0, 0.01, 1], (4000, 1)))
    y[rng.random(v.shape) < 0.3] = np.nan
    y[:5] = 1.0
    whole = model.fit_many(y, v).tau2
    parts = np.concatenate(
        [model.fit_many(y[x : x + 50], v[x : x + 50]).tau2 for x in range(0, 4000, 50)]
    )
    assert np.nanmax(abs(whole - parts) / (parts + v.min(axis=1))) < 1e-10
    np.testing.assert_array_equal(np.isnan(whole), np.isnan(parts))
    np.testing.assert_array_equal(whole[3:], model.fit_many(y[3:], v[3:]).tau2)


@given(st.integers(0, 10**6), st.sampled_from([2, 3, 5, 40]), st.booleans())
def test_the_short_search_without_variances_finds_the_limits_of_the_long_one(seed, k, restricted):
    rng = np.random.default_rng(seed)
    n = np.exp(rng.uniform(1.5, 7, (1, k)))
    family = hm.Sangnawakij().fit_many(rng.normal(2, np.sqrt(9 / n + 0.1)), n=n).inference.family
    with quiet():
        long, short = (x(family, restricted and k > 2, 0.95) for x in (Region, ScaledRegion))
        for name in ("tau2", "J2"):

            def measure(tau2, sigma2, name=name):
                return QUANTITIES[name].function(Point(family, None, tau2, sigma2))

            assert short.limits(measure=measure) == approx(long.limits(measure=measure), 1e-4, 1e-6)
        cv = [x.limits(profile.RATIO, mean=2.0, se=0.9) for x in (short, long)]
    assert cv[0] == approx(cv[1], 1e-4, 1e-6)


@pytest.mark.parametrize(("n", "wild"), [(12, 1), (200, 1), (30, 30)])
def test_the_short_rule_over_sigma_agrees_with_a_fine_one(n, wild):
    y = np.array([[0.1, 0.5, -0.2, 0.3, 2.0 * wild, -1.0 * wild]])
    v = np.array([1, 1.2, 0.9, 1, np.nan, np.nan]) * 2 / n
    fits = hm.Sangnawakij().fit_many(y, v, n1=np.full(6, n), n2=np.full(6, n), measure="MD")
    fine = Mixture(
        fits.inference.batch, prior_rows(REFERENCE), prior_rows(REFERENCE, 1.0), tolerance=1e-8
    )
    for name, variable in (("mu", MU), ("prediction", NEW_EFFECT)):
        found = fits.interval(name, "integrated")
        assert np.c_[found.lower, found.upper] == approx(
            fine.quantile(variable, [0.025, 0.975]), 1e-5
        )


@pytest.mark.parametrize(("at", "mean"), [(0, -15.108), (2, -14.921)])
def test_a_lone_missing_variance_may_outweigh_all_the_rest(at, mean):
    """At the smallest sigma and tau of the quadrature. The values are from two-pass sums."""
    whole = hm.datasets.load("normand1999")
    variance = np.where(np.arange(9) == at, np.nan, whole.variance)
    studies = hm.Studies(whole.effect, variance, n1=whole.n1, n2=whole.n2, measure="MD")
    assert hm.Bayesian(engine="exact").fit(studies).mu == approx(mean, abs=5e-4)
    found = hm.fit(hm.Studies([0.1, 0.9], [0.1, np.nan], n=[4, 50], measure="MEAN")).interval("mu")
    assert (found.lower, found.upper) == approx((-4.3291, 5.3305), abs=1e-4)


@given(st.integers(0, 10**6), st.integers(0, 5), st.floats(-19, 40), st.booleans())
def test_eight_points_at_once_equal_one_at_a_time(seed, missing, log_sigma2, prior):
    rng = np.random.default_rng(seed)
    v, n = (
        np.where(np.arange(5) < missing, np.nan, 10 ** rng.uniform(-9, 2, 5)),
        rng.uniform(2, 1e4, 5),
    )
    batch = make_batch(rng.normal(100, 3, (1, 5)), v, "MEAN", n=n)
    batch = replace(batch, mu_prior=np.array([[0.0, 1e-14]]) if prior else None)
    tau2, out = 10 ** rng.uniform(-40, 5, (1, 8)), np.empty((3, 8))
    interpreted.run(_solved, (batch.data, tau2, 10**log_sigma2, out))
    single = batch.at(tau2, 10**log_sigma2, logs=True)
    assert out[0] == approx(single.mu[0], 1e-9, 1e-11)
    assert out[1:] == approx(np.r_[single.q, single.restricted], 1e-7, 1e-7)


@kernel
def _solved(data, tau2, sigma2, out):
    row = load(data, 0, scratch(data))
    fit = solve_lanes(row, read(tau2, 0, 0), ramp(sigma2, 0.0), True)
    write(out, 0, 0, fit.mu)
    write(out, 1, 0, fit.rss)
    write(out, 2, 0, likelihoods(row, fit, True, False))


def test_the_higher_of_two_peaks_gives_the_upper_limit():
    """A grid of 401 by 20,001 variances has peaks of 0.738550 and 0.738941."""
    effect, n = [0.5142525384467571, 0.9738750471099107, 0.6258494635842524], [18, 28, 16]
    fit = hm.Sangnawakij().fit(hm.Studies(effect, n1=n, n2=n, measure="MD"))
    assert fit.interval("M1").upper == approx(0.738941, abs=1e-6)
