"""Monte Carlo errors and chunk sizes, against the values themselves."""

import numpy as np
from pytest import approx

import hetmodel as hm
from hetmodel.simulation import tallies
from hetmodel.simulation.study import load_study


def test_the_error_of_a_standard_deviation():
    x = np.random.default_rng(1).exponential(1, 500) + 3
    squares = (x - x.mean()) ** 2
    expected = x.std(ddof=1), np.sqrt(squares.var() / 500) / (2 * x.std(ddof=1))
    assert tallies.standard_deviation(tallies.moments(x)) == approx(expected)


def test_chunks_keep_their_sizes_since_each_has_its_own_random_stream():
    def sizes(design, **run):
        study = load_study({"design": {"tau2": 0} | design, "run": {"replicates": 10_500} | run})
        return study.chunks(study.scenarios()[0])[0]

    plain, means = {"k": 5, "variance": 1}, {"kind": "MD", "k": 5, "n": 9}
    assert [sizes(plain), sizes(plain | {"k": 50}), sizes(plain | {"k": 300_000})] == [
        10_000,
        4000,
        1,
    ]
    assert sizes(plain, tests=["Q"]) == sizes(means | {"missing": 0.5}) == 1000
    assert sizes(plain, models=["Bayesian"]) == 1000


def test_rejections_are_power_unless_every_replicate_is_null():
    def design(rng, replicates, *, tau2):
        mu = np.arange(replicates) % 2
        return {"effect": rng.normal(mu[:, None], 1, (replicates, 4)), "variance": 1, "mu": mu}

    table = hm.simulate(
        {"design": {"kind": design, "tau2": 0}, "run": {"quantities": ["mu"]}}
    ).table()
    assert {"power", "type1_error"} & set(table["metric"]) == {"power"}
