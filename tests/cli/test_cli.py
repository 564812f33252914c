import io
import math
import subprocess
import sys

import pandas as pd
import pytest
from conftest import DATA
from pytest import approx

import hetmodel as hm

BCG = (hm.datasets.path("bcg"), "--measure", "RR")


def test_the_json_of_a_fit(command, bcg):
    found = command.json(
        "fit", *BCG, "--level", 0.9, "--interval", "mu=wald", "--threshold", 1, "--resamples", 50
    )
    interval = hm.REML().fit(bcg).interval("mu", "wald", 0.9)
    assert found["quantities"]["mu"] == {
        "estimate": approx(-0.7145323),
        "lower": interval.lower,
        "upper": interval.upper,
        "method": "wald",
        "note": None,
    }
    assert (found["above"]["share_of_effects"], found["tests"]["R_b"]["p"]) == (
        approx(0.1009, abs=1e-4),
        0,
    )


def test_the_json_has_the_test_of_q(command):
    test = command.json("fit", hm.datasets.path("avery2022"), "--measure", "MD")["q_test"]
    assert (test["df"], test["p"]) == (2, approx(math.exp(-6.5002 / 2), rel=1e-4))


def test_a_null_always_has_a_note(command):
    for name, row in command.json("fit", hm.datasets.path("lung_surgery"))["quantities"].items():
        assert row["note"] or None not in (row["estimate"], row["lower"], row["upper"]), name


def test_standard_input_and_chosen_columns(command, monkeypatch):
    monkeypatch.setattr(
        "sys.stdin", io.TextIOWrapper(io.BytesIO(b"who,gain,err\nA,1,0.5\nB,3,0.5\n"))
    )
    assert "effect = 'gain', se = 'err'" in command(
        "fit", "-", "--column", "effect=gain", "--column", "se=err"
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("compare", *BCG, "--engine", "exact"), "Sangnawakij was not fitted"),
        (
            ("fit", *BCG, "--moderator", "latitude", "--moderator", "allocation"),
            "allocation[T.random]",
        ),
        (
            ("fit", *BCG, "--moderator", "year", "--method", "bayesian", "--engine", "exact"),
            "p_positive",
        ),
        (("fit", *BCG, "--by", "allocation", "--shared-tau2"), "Test for differences: F(2, 10)"),
        (
            (
                "fit",
                *BCG,
                "--method",
                "Bayesian",
                "--engine",
                "exact",
                "--tau-prior",
                "half-cauchy(1)",
            ),
            "HalfCauchy(1)",
        ),
        (("studies", *BCG), "Aronson 1948"),
        (("influence", *BCG), "Egger's test"),
        (("influence", *BCG, "--cumulative", "year"), "Adding one study"),
        (("sensitivity", *BCG), "uniform with lower 0 and upper 5"),
        (
            ("sensitivity", DATA / "files" / "some_sds_missing.csv", "--measure", "MD"),
            "complete cases",
        ),
        (
            (
                "published",
                "--mean",
                2.4975,
                "--se",
                0.049,
                "--tau2",
                0.0223,
                "--k",
                19,
                "--measure",
                "RR",
                "--scale",
                "natural",
            ),
            "1.79 to 3.48",
        ),
        (
            ("published", "--q", 6.5002, "--n1", "9,48,17", "--n2", "6,60,18", "--measure", "MD"),
            "19.6%",
        ),
    ],
)
def test_each_command_prints_and_exports(command, arguments, words, tmp_path):
    assert words in command(*arguments, "-o", tmp_path / "out.csv")
    assert len(pd.read_csv(tmp_path / "out.csv")) > 1
    assert command.json(*arguments)["format"] == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("fit", "no-such-file.csv"), "Cannot read"),
        (("fit", DATA), "Cannot read"),
        (("fit", BCG[0]), "--measure"),
        (("fit", *BCG, "--method", "XYZ"), "Choose from"),
        (("fit", *BCG, "--level", 95), "fraction"),
        (("fit", *BCG, "--column", "effect"), "ROLE=NAME"),
        (("fit", *BCG, "--tau-prior", "half-normal(1)"), "--method Bayesian"),
        (("fit", *BCG, "--moderator", "len('abc')"), "Unknown column"),
        (("fit", *BCG, "-o", BCG[0]), "is the input"),
        (("report", *BCG, "-o", BCG[0]), "is the input"),
        (("plot", *BCG, "-o", "plot.jpg"), ".svg"),
        (("simulate", BCG[0], "--out", "unused"), "not valid TOML"),
    ],
)
def test_bad_input_exits_with_2_and_a_plain_message(command, arguments, words):
    message = command(*arguments, code=2)
    assert message.startswith("Error: ")
    assert words in message


def test_a_missing_extra_is_named(command, monkeypatch, tmp_path):
    for module in ("distributed", "rdata", "pyreadstat"):
        monkeypatch.setitem(sys.modules, module, None)
    for start in (b"RDX3\n", b"$FL2"):
        (tmp_path / "table").write_bytes(start)
        assert "'formats' extra" in command("fit", tmp_path / "table", code=2)
    study = DATA / "format1" / "study.toml"
    assert "'cluster' extra" in command(
        "simulate", study, "--out", tmp_path, "--scheduler", "127.0.0.1:1", code=2
    )


def test_warnings_go_to_standard_error_and_heavy_libraries_stay_unloaded():
    script = (
        "import sys, atexit; from hetmodel.cli.main import main\n"
        "heavy = {'pymc', 'arviz', 'matplotlib', 'statsmodels', 'scipy.stats', 'pandas'}\n"
        "atexit.register(lambda: print('loaded:', heavy & set(sys.modules))); main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, "fit", hm.datasets.path("bangertdrowns2004")],
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout.endswith("loaded: set()\n")
    assert "Warning: Repeated study labels" in done.stderr
