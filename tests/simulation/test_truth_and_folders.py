"""What a study is scored against, and that a folder never mixes or keeps stale results."""

import json
import shutil
import threading
import time
from contextlib import suppress

import numpy as np
import pytest
from conftest import DATA
from pytest import approx
from scipy import special, stats

import hetmodel as hm
from hetmodel.simulation import sources
from hetmodel.simulation.designs import DESIGNS


def metrics(design, **run):
    table = hm.simulate({"design": design, "run": run}).table()
    return {tuple(row[1:4]): row[4] for row in table.itertuples(index=False)}


def study(mu=0, **run):
    design = {"k": [5, 10], "mu": mu, "tau2": 0.1, "variance": 0.1}
    return {"design": design, "run": {"replicates": 200, "chunk": 100, "quantities": ["mu"], **run}}


@pytest.mark.parametrize(
    ("measure", "mu", "tau2", "risk", "effects"),
    [
        ("RR", 0.4, 0.3, 0.5, "normal"),
        ("RR", 0.4, 0.3, {"uniform": [0.2, 0.7]}, "skewed"),
        ("RD", -0.1, 0.02, {"values": [0.05, 0.2, 0.5]}, "t"),
    ],
)
def test_clipped_risks_are_scored_against_the_effects_that_are_drawn(
    measure, mu, tau2, risk, effects
):
    settings = {"k": 3, "mu": mu, "tau2": tau2, "risk": risk, "effects": effects, "n": 10**7}
    data = DESIGNS["binary"](np.random.default_rng(1), 100_000, measure=measure, **settings)
    for drawn in (data["effect"], data["new_effect"]):
        assert drawn.mean() == approx(data["mu"], abs=0.01 * tau2**0.5)
        assert drawn.var() == approx(data["tau2"], rel=0.02)
    assert abs(data["mu"] - mu) > 0.1 * tau2**0.5


@pytest.mark.parametrize(
    ("source", "law"),
    [
        ({"normal": [1, 1]}, stats.truncnorm(-1, np.inf, 1, 1)),
        ({"loguniform": [0.5, 8]}, stats.loguniform(0.5, 8)),
        ({"uniform": [1, 4]}, stats.uniform(1, 3)),
        ({"gamma": [3, 0.5]}, stats.gamma(3, scale=0.5)),
        ({"integers": [1, 4]}, stats.randint(1, 5)),
        ({"multiples": 1}, stats.randint(1, 5)),
        ({"sample": [1, 2, 3, 4]}, stats.randint(1, 5)),
    ],
)
def test_the_true_sigma2_is_the_mean_of_what_is_drawn(source, law):
    drawn = sources.draw("x", source, np.random.default_rng(1), (50_000, 4))
    assert (drawn.mean(), drawn.var()) == approx((law.mean(), law.var()), rel=0.015)
    design = {"kind": "MD", "k": 4, "tau2": 1.0, "n": 50, "sigma2": source}
    found = metrics(design, quantities=["J2"], intervals={"J2": []}, replicates=20)
    assert found["J2", "", "mean"] - found["J2", "", "bias"] == approx(1 / (1 + law.mean()))


@pytest.mark.parametrize(
    ("settings", "typical"),
    [
        ({"kind": "normal", "se": 0.3}, 0.09),
        ({"kind": "MEAN", "n": 10, "sigma2": 3}, 0.3),
        ({"kind": "MD", "u": 0.1, "sigma2": 3}, 0.3),
        ({"kind": "SMD", "n1": 10, "n2": 40, "corrected": False}, 0.125 + 0.25 / 100),
        (
            {"kind": "binary", "n": 100, "risk": 0.2, "measure": "RR"},
            (5 * np.exp(-0.5) - 1 + 4) / 100,
        ),
        (
            {"kind": "binary", "n": 100, "risk": 0.5},
            0.04 + 0.01 / (special.expit(0.5) * special.expit(-0.5)),
        ),
    ],
)
def test_the_true_ratios_of_each_design(settings, typical):
    design = {"k": 6, "mu": 0.5, "tau": 0.1, **settings}
    found = metrics(design, quantities=["I2", "I2_Q", "M1"], replicates=10)
    truth = [found[x, "", "mean"] - found[x, "", "bias"] for x in ("I2", "I2_Q", "M1")]
    assert truth == approx([0.01 / (0.01 + typical)] * 2 + [1 / 6])


def test_every_metric_against_the_replicates_themselves():
    kept = []

    def design(rng, replicates, *, mu, tau2):
        v = np.array([0.02, 0.1, 0.1, 0.3])
        kept[:] = (
            rng.normal(mu, np.sqrt(tau2 + v), (replicates, 4)),
            v,
            rng.normal(mu, 0.2, replicates),
        )
        return {"effect": kept[0], "variance": v, "new_effect": kept[2]}

    run = {"models": ["DL"], "quantities": ["mu", "tau2", "prediction", "I2"], "level": 0.8}
    run |= {"agreement": ["I2", "R_b"], "tests": ["Q"], "resamples": 20, "replicates": 300}
    found = metrics({"kind": design, "mu": 0.2, "tau2": 0.04}, **run)
    fits = hm.DL().fit_many(*kept[:2])
    for name, true, se in (
        ("mu", 0.2, fits.se),
        ("tau2", 0.04, fits.tau2_se),
        ("prediction", kept[2], None),
    ):
        values, limits = fits.estimate(name), fits.interval(name, level=0.8)
        want = {"coverage": np.mean((limits.lower <= true) & (true <= limits.upper)), "failed": 0}
        want["width"] = np.mean(limits.upper - limits.lower)
        want |= {} if se is None else {"power": np.mean((limits.lower > 0) | (limits.upper < 0))}
        assert {x: found[name, limits.method, x] for x in want} == approx(want)
        if se is not None:
            want = {
                "mean": values.mean(),
                "bias": values.mean() - true,
                "empirical_se": values.std(ddof=1),
            }
            want |= {
                "rmse": np.mean((values - true) ** 2) ** 0.5,
                "model_se": np.mean(se**2) ** 0.5,
            }
            assert {x: found[name, "", x] for x in want} == approx(want)
    assert found["tau2", "", "q3"] == approx(np.quantile(fits.tau2, 0.75), rel=0.03)
    assert found["I2", "", "boundary"] == found["tau2", "", "boundary"] == np.mean(fits.tau2 == 0)
    assert found["Q", "chi-square", "power"] == np.mean(fits.test("Q").p < 0.2)
    one, two = (np.digitize(fits.estimate(x), [0.25, 0.5, 0.75]) for x in ("I2", "R_b"))
    chance = np.mean(one[:, None] == two)
    assert found["I2 vs R_b", "", "kappa"] == approx((np.mean(one == two) - chance) / (1 - chance))
    assert len(found) == 11 + 15 + 5 + 13 + 2 + 4  # mu, tau2, prediction, I2, kappa, Q


def test_two_studies_cannot_share_a_folder(tmp_path):
    def run(mu, folder, barrier, accepted):
        barrier.wait()
        with suppress(hm.DataError):
            accepted.append(hm.simulate(study(mu), folder, workers=1))

    for trial in range(8):
        shared = tmp_path / str(trial), threading.Barrier(2), []
        threads = [threading.Thread(target=run, args=(mu, *shared)) for mu in (0, 10)]
        for step in (threading.Thread.start, threading.Thread.join):
            list(map(step, threads))
        assert len(shared[2]) == 1


OUTSIDE = {}


def outside_design(rng, replicates, *, mu, tau2):
    v = np.full(8, OUTSIDE.get(("variance", tau2), 0.01))
    return {"effect": rng.normal(mu, np.sqrt(tau2 + v), (replicates, 8)), "variance": v}


def outside_estimator(effect, variance):
    return min(effect.var(), OUTSIDE.get("most", np.inf))


@pytest.mark.parametrize(
    "change", [{("variance", 0.1): 5.0}, {("variance", 0.2): 5.0}, {"most": 0.5}]
)
def test_chunks_from_code_that_has_changed_are_refused(change, tmp_path, monkeypatch):
    given = {"design": {"kind": outside_design, "mu": 0, "tau2": [0.1, 0.2]}}
    given["run"] = {"models": [outside_estimator], "replicates": 200}
    first = hm.simulate(given, tmp_path).table()
    assert hm.simulate(given, tmp_path).table().equals(first)
    for key, value in change.items():
        monkeypatch.setitem(OUTSIDE, key, value)
    with pytest.raises(hm.DataError, match="has changed"):
        hm.simulate(given, tmp_path)


@pytest.mark.parametrize("old", [False, True])
def test_a_summary_that_is_cut_short_is_not_finished(old, tmp_path):
    folder = tmp_path / "run"
    shutil.copytree(DATA / "format1" / "simulation", folder) if old else hm.simulate(
        study(), folder
    )
    raw = (folder / "summary.csv").read_bytes()
    assert len(hm.load_simulation(folder).table()) == raw.count(b"\n") - 1
    for size in (len(raw) - 3, raw.rindex(b"\n", 0, -1) + 1, 20, 0):
        (folder / "summary.csv").write_bytes(raw[:size])
        with pytest.raises(hm.HetmodelError, match="cut short"):
            hm.load_simulation(folder)


@pytest.mark.parametrize("name", ["format1_more/binary", "format1_more/missing", "format2/binary"])
def test_a_half_finished_folder_finishes_as_it_began(name, tmp_path):
    folder = shutil.copytree(DATA / name, tmp_path / "run")
    stored, format = (
        hm.load_simulation(folder).table(),
        json.loads((folder / "study.json").read_text())["format"],
    )
    for file in (folder / "summary.csv", *folder.glob("chunks/*-1.npz")):
        file.unlink()
    found = hm.simulate((DATA / name).with_suffix(".toml"), folder).table()
    assert found.iloc[:, :-2].equals(stored.iloc[:, :-2])
    assert found["value"].to_numpy() == approx(stored["value"].to_numpy(), rel=1e-6, nan_ok=True)
    assert json.loads((folder / "study.json").read_text())["format"] == format == int(name[6])


def cluster(workers):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    return LocalCluster(n_workers=workers, threads_per_worker=1, processes=False, **options)


def test_dask_says_that_it_waits_for_a_worker():
    with cluster(0) as empty, pytest.warns(hm.HetmodelWarning, match="no worker"):
        threading.Timer(1.5, empty.scale, [1]).start()
        assert hm.simulate(study(), scheduler=empty.scheduler_address).replicates == 200


def test_dask_refuses_a_worker_of_another_release(monkeypatch):
    monkeypatch.setattr("hetmodel._version.VERSION", "9.9.9")
    with cluster(1) as one, pytest.raises(hm.HetmodelError, match=f"{hm.__version__}.*9.9.9"):
        hm.simulate(study(), scheduler=one.scheduler_address)


def test_dask_says_how_to_resume_when_its_scheduler_is_lost(tmp_path):
    one = cluster(1)

    def close():
        while not list(tmp_path.glob("chunks/*.npz")):
            time.sleep(0.02)
        one.close()

    threading.Thread(target=close, daemon=True).start()
    with pytest.raises(hm.HetmodelError, match=r"were lost.*resume"):
        hm.simulate(study(replicates=100_000), tmp_path, scheduler=one.scheduler_address)


def test_another_studys_chunk_or_summary_is_not_taken(tmp_path):
    def run(mu, name):
        design = {"k": 5, "tau2": 0.1, "variance": 0.1, "mu": [mu, 5]}
        return hm.simulate(
            {"design": design, "run": {"replicates": 20, "chunk": 10}}, tmp_path / name
        )

    right, _ = run(0, "a").table(), run(100, "b")
    for source, target in (("b/chunks/0-1.npz", "0-1.npz"), ("a/chunks/1-0.npz", "0-0.npz")):
        (tmp_path / "a/chunks" / target).write_bytes((tmp_path / source).read_bytes())
    (tmp_path / "a/summary.csv").write_bytes((tmp_path / "b/summary.csv").read_bytes())
    with pytest.raises(hm.HetmodelError, match="changed"):
        hm.load_simulation(tmp_path / "a")
    assert run(0, "a").table().equals(right)
