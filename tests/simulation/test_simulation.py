"""Performance measures against theory, and the same summary however the work is run."""

import shutil
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from conftest import DATA
from pytest import approx
from scipy import stats

import hetmodel as hm
from hetmodel.simulation import tallies
from hetmodel.simulation.designs import DESIGNS

TOML = """
[design]
kind = "normal"
k = [5, 10]
mu = 0.5
tau2 = [0.0, 0.1]
variance = { uniform = [0.01, 0.3] }

[run]
models = ["DL", "REML"]
quantities = ["mu", "tau2", "M1"]
intervals = { mu = ["wald", "hksj"] }
replicates = 3000
chunk = 100
seed = 1
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    (path := tmp_path_factory.mktemp("study") / "study.toml").write_text(TOML)
    return path


@pytest.fixture(scope="module")
def expected(study):
    hm.simulate(study, study.parent / "one", workers=1)
    return (study.parent / "one" / "summary.csv").read_bytes()


def metrics(design, **run):
    table = hm.simulate({"design": design, "run": run}).table()
    return {tuple(row[:4]): tuple(row[4:]) for row in table.itertuples(index=False)}


def test_metrics_match_theory_within_their_own_errors():
    n, k, total = 40_000, 8, 1.1
    found = metrics(
        {"k": k, "mu": 0, "tau2": 1.0, "variance": 0.1},
        models=["DL"],
        quantities=["mu", "tau2", "prediction"],
        intervals={"mu": "hksj"},
        replicates=n,
    )
    se, middle = np.sqrt(total / k), stats.chi2.median(7) / 7
    for key, value in {
        ("mu", "", "bias"): 0,
        ("mu", "", "empirical_se"): se,
        ("mu", "", "rmse"): se,
        ("mu", "hksj", "coverage"): 0.95,
        ("mu", "hksj", "type1_error"): 0.05,
        ("mu", "hksj", "width"): 2 * stats.t.ppf(0.975, 7) * se * stats.chi.mean(7) / 7**0.5,
        ("mu", "hksj", "median_width"): 2 * stats.t.ppf(0.975, 7) * se * middle**0.5,
        ("tau2", "", "median"): total * middle - 0.1,
        ("tau2", "", "boundary"): stats.chi2.cdf(7 * 0.1 / total, 7),
        ("tau2", "q-profile", "coverage"): 0.95,
        ("tau2", "q-profile", "power"): stats.chi2.sf(stats.chi2.ppf(0.975, 7) * 0.1 / total, 7),
    }.items():
        estimate, mcse = found["DL", *key]
        assert abs(estimate - value) < 3.5 * mcse < 0.03, key
    errors = [found["DL", "mu", "", metric][1] for metric in ("bias", "empirical_se", "rmse")]
    assert errors == approx(se / np.sqrt([n, 2 * n, 2 * n]), rel=0.03)


def test_histogram_quantiles():
    values, totals = (
        np.r_[np.random.default_rng(0).normal(size=50_000), np.zeros(9000), [np.inf] * 2000],
        {},
    )
    for part in np.array_split(values, 3):
        tallies.add(totals, {"x": tallies.histogram(part)})
    assert [tallies.quantile(totals["x"], p)[0] for p in (0.1, 0.5, 0.8)] == approx(
        np.quantile(values, [0.1, 0.5, 0.8]), rel=2e-3
    )
    assert tallies.quantile(totals["x"], 0.99)[0] == np.inf


@pytest.mark.parametrize(
    ("kind", "settings", "variance"),
    [
        ("normal", {"se": {"values": [0.5] * 4}, "effects": "t", "df": 9}, 0.25),
        ("normal", {"variance": {"sample": [0.1, 0.3]}, "effects": "skewed"}, 0.2),
        ("MEAN", {"n": 10, "sigma2": {"gamma": [25, 0.2]}}, 0.5),
        ("MD", {"n1": 10, "n2": 40, "sigma2": 4, "missing": 0.5}, 0.5),
        ("SMD", {"n": 200}, 0.0103),
        ("binary", {"n": 5000, "risk": 0.2, "measure": "OR"}, 0.00228),
    ],
)
def test_designs_have_the_moments_that_they_claim(kind, settings, variance):
    data = DESIGNS[kind](np.random.default_rng(1), 100_000, k=4, mu=0.4, tau2=0.04, **settings)
    assert (data["effect"].mean(), data["effect"].var(), np.nanmean(data["variance"])) == approx(
        (0.4, 0.04 + variance, variance), rel=0.012
    )
    assert np.isnan(data["variance"]).mean() == settings.get("missing", 0)
    assert stats.skew(data["new_effect"]) == approx(
        2 * (settings.get("effects") == "skewed"), abs=0.1
    )


def test_your_own_functions_join_in_and_failures_are_counted():
    def design(rng, replicates, *, mu, tau2):
        return {
            "effect": rng.normal(mu, np.sqrt(1 + tau2), (replicates, 6)),
            "variance": np.ones(6),
        }

    def fussy(effect, variance):
        if effect[0] > 0:
            raise ArithmeticError
        return effect.var(ddof=1) - 1

    found = metrics(
        {"kind": design, "mu": 0, "tau2": 1}, models=[fussy, "HE", "Bayesian"], replicates=1000
    )
    assert (
        found["fussy", "tau2", "", "failed"][0]
        == found["fussy", "mu", "hksj-floor", "failed"][0]
        == approx(0.5, abs=0.05)
    )
    assert found["HE", "tau2", "", "failed"][0] == 0
    assert found["Bayesian", "mu", "posterior", "coverage"][0] > 0.93


def test_missing_variances_against_dropping_those_studies():
    design = {
        "kind": "MD",
        "n1": {"dataset": "normand1999"},
        "n2": {"dataset": "normand1999"},
        "tau2": 0.1,
        "missing": 0.5,
    }
    found = metrics(
        design,
        models=["Sangnawakij", {"model": "REML", "complete_cases": True}],
        quantities=["mu", "sigma2"],
        intervals={"mu": "wald"},
        replicates=500,
    )
    assert found["Sangnawakij", "mu", "", "rmse"][0] < 0.8 * found["REML", "mu", "", "rmse"][0]
    assert found["Sangnawakij", "sigma2", "profile", "coverage"][0] == approx(0.95, abs=0.03)


def test_two_workers_by_the_command(command, study, expected, tmp_path):
    assert "coverage" in command("simulate", study, "--out", tmp_path, "--workers", 2)
    assert (tmp_path / "summary.csv").read_bytes() == expected
    assert expected.startswith(b"k,tau2,model,quantity,interval,metric,value,mcse\n")
    assert hm.load_simulation(tmp_path).table().equals(hm.simulate(study).table())


def wait_for_chunks(folder, count):
    deadline = time.monotonic() + 200
    while len(list(folder.glob("chunks/*.npz"))) < count:
        assert time.monotonic() < deadline
        time.sleep(0.002)


def test_a_killed_run_resumes(study, expected, tmp_path):
    with subprocess.Popen(
        [sys.executable, "-m", "hetmodel", "simulate", study, "--out", tmp_path]
    ) as process:
        wait_for_chunks(tmp_path, 5)
        process.kill()
    assert not (tmp_path / "summary.csv").exists()
    (tmp_path / "chunks" / "0-1.npz").write_bytes(b"damaged")
    kept = (tmp_path / "chunks" / "0-0.npz").stat().st_ino
    hm.simulate(study, tmp_path)
    assert (
        (tmp_path / "summary.csv").read_bytes(),
        (tmp_path / "chunks" / "0-0.npz").stat().st_ino,
    ) == (expected, kept)


def test_dask_also_with_a_worker_killed(study, expected, tmp_path):
    from distributed import Client, LocalCluster

    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        hm.simulate(study, tmp_path / "whole", scheduler=cluster.scheduler_address)
        assert (tmp_path / "whole" / "summary.csv").read_bytes() == expected
        finished = []

        def kill():
            wait_for_chunks(tmp_path / "killed", 3)
            cluster.workers[0].process.process._process.kill()
            finished.append((tmp_path / "killed" / "summary.csv").exists())

        (killer := threading.Thread(target=kill)).start()
        with Client(cluster) as client:
            hm.simulate(study, tmp_path / "killed", client=client)
        killer.join()
    assert (finished, (tmp_path / "killed" / "summary.csv").read_bytes()) == ([False], expected)


def test_another_studys_folder_is_refused(study, expected, tmp_path):
    (other := tmp_path / "other.toml").write_text(TOML.replace("seed = 1", "seed = 2"))
    with pytest.raises(hm.DataError, match="differs in seed"):
        hm.simulate(other, study.parent / "one")
    with pytest.raises(hm.DataError, match="not a simulation's folder"):
        hm.simulate(other, tmp_path)
    assert (study.parent / "one" / "summary.csv").read_bytes() == expected


def test_format_1_still_opens_and_resumes(tmp_path):
    folder = shutil.copytree(DATA / "format1" / "simulation", tmp_path / "old")
    stored = hm.load_simulation(folder).table()
    (folder / "summary.csv").unlink()
    chunk = (folder / "chunks" / "0-0.npz").stat().st_ino
    assert hm.simulate(DATA / "format1" / "study.toml", folder).table()[
        "value"
    ].to_numpy() == approx(stored["value"].to_numpy())
    assert (folder / "chunks" / "0-0.npz").stat().st_ino == chunk


@pytest.mark.parametrize(
    ("part", "change", "words"),
    [
        ("design", {"tua2": 1}, "Did you mean 'tau2'"),
        ("design", {"k": [5, 1]}, "at k = 1.*at least 2"),
        ("design", {"tau2": [0.1, -1]}, "tau2 must be"),
        ("design", {"variance": {"uniform": [1]}}, "other arguments"),
        ("design", {"variance": {"values": [1, 2]}}, "2 values, but k is 5"),
        ("design", {"kind": "poisson"}, "Unknown kind"),
        ("run", {"models": ["RMEL"]}, "Did you mean 'REML'"),
        ("run", {"models": [{"model": "Sangnawakij", "rmel": True}]}, "Did you mean 'reml'"),
        ("run", {"quantities": ["J2"]}, "sample size"),
        ("run", {"intervals": {"mu": ["integrated"]}}, "None of these models"),
        ("run", {"intervals": {"M1": ["wald"]}}, "only the run's quantities"),
        ("run", {"replicates": 1.5}, "whole number"),
    ],
)
def test_a_mistake_is_named_before_any_work(part, change, words, tmp_path):
    study = {"design": {"k": 5, "tau2": 0.1, "variance": 0.1}, "run": {}}
    study[part] |= change
    with pytest.raises(hm.DataError, match=words):
        hm.simulate(study, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_calibration_finds_the_known_coverage_for_equal_variances():
    fit = hm.REML().fit(hm.Studies([-3, 0, 1, 4], [0.001] * 4))
    table = hm.calibrate(fit, ["mu", "tau2"], replicates=4000).table()
    assert table["tau2"].unique() == approx(
        [fit.interval("tau2").lower, fit.tau2, fit.interval("tau2").upper]
    )
    coverage = table.groupby(["quantity", "interval"])["coverage"].mean()
    assert (
        coverage["mu", "wald"],
        coverage["mu", "hksj"],
        coverage["tau2", "q-profile"],
    ) == approx((2 * stats.t.cdf(1.96, 3) - 1, 0.95, 0.95), abs=0.01)


def test_calibration_without_variances(command):
    rows = command.json("calibrate", hm.datasets.path("lung_surgery"), "--replicates", 300)["rows"]
    coverage = {
        method: np.mean(
            [
                row["coverage"]
                for row in rows
                if (row["quantity"], row["interval"]) == ("mu", method)
            ]
        )
        for method in ("wald", "integrated")
    }
    assert coverage["wald"] < 0.91 < 0.93 < coverage["integrated"]
