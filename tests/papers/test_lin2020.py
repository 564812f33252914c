import numpy as np
from pytest import approx

import hetmodel as hm


def test_table_1_and_the_robust_measures(bcg):
    fit, y, v, k = hm.REML().fit(bcg), bcg.effect, bcg.variance, 13
    t, w = fit.tau2, 1 / v
    median = min(y, key=lambda c: w @ np.abs(y - c))
    qr, qm = (np.sqrt(w) @ np.abs(y - c) for c in (w @ y / w.sum(), median))
    expected = {
        "R_I": t / (t + k / w.sum()),
        "R_M": t / (t + v.mean()),
        "R_b": np.mean(t / (t + v)),
        "DR": np.sqrt(w.sum() / np.sum(1 / (t + v))),
        "I2_r": 1 - 2 * k * (k - 1) / (np.pi * qr**2),
        "I2_m": 1 - 2 * k * k / (np.pi * qm**2),
    }
    assert {name: fit.estimate(name) for name in expected} == approx(expected)


def test_the_three_study_example_from_its_printed_figures():
    """Section 3.1 gives the SEs and I2 = 62.3 %, which fix every measure and p-value."""
    se, y = np.array([1.02, 0.24, 0.47]), np.array([1.0, 0.0, 0.5])
    y *= np.sqrt(2 / (1 - 0.623) / hm.DL().fit(hm.Studies(y, se=se)).estimate("Q"))
    fit = hm.DL().fit(hm.Studies(y, se=se))
    tests = fit.tests(resamples=200_000, seed=1)
    assert fit.test().p == approx(0.070, abs=0.001)
    for name, value, p in (
        ("I2", 0.623, 0.071),
        ("R_I", 0.745, 0.057),
        ("R_M", 0.463, 0.105),
        ("R_b", 0.589, 0.079),
    ):
        assert tests[name].statistic == approx(fit.estimate(name)) == approx(value, abs=0.006)
        assert tests[name].p == approx(p, abs=0.004)
    assert tests["Q"].p == tests["I2"].p
    assert fit.test("R_b", seed=3) == fit.test("R_b", seed=3) != fit.test("R_b", seed=4)


def test_the_first_block_of_tables_2_and_3():
    names = ["I2", "R_I", "R_M", "R_b"]
    table = (
        hm.simulate(
            {
                "design": {"k": 3, "tau": 1.0, "se": {"uniform": [0.24, 1.02]}},
                "run": {
                    "models": ["DL"],
                    "quantities": [],
                    "tests": names,
                    "agreement": names,
                    "replicates": 10_000,
                },
            }
        )
        .table()
        .set_index(["metric", "quantity"])["value"]
    )
    assert table["power"].tolist() == approx([0.452, 0.467, 0.437, 0.449], abs=0.02)
    assert table["kappa"].tolist() == approx([0.870, 0.886, 0.953, 0.757, 0.850, 0.907], abs=0.02)


def test_the_robust_tests_hold_their_level():
    rng = np.random.default_rng(5)
    variance = rng.uniform(0.05, 0.5, (3000, 10))
    tests = hm.DL().fit_many(rng.normal(0, np.sqrt(variance)), variance).tests(resamples=200)
    for name in ("I2_r", "I2_m"):
        assert np.mean(tests[name].p < 0.05) == approx(0.05, abs=0.013)
