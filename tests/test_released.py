"""A program written against a release keeps working, and what it stored still opens."""

import json
import re
import shutil

import pytest
import released_program
import released_program_2
from conftest import DATA
from pytest import approx
from released_program import flat

import hetmodel as hm
from hetmodel.models.base import MODELS

STORED = DATA / "released" / "0.2.0"
FIRST = json.loads((DATA / "released" / "0.1.0.json").read_text())
SECOND = json.loads((STORED / "values.json").read_text())
# The results that docs/upgrading.md lists as corrected.
CORRECTED_SINCE_FIRST = (
    r"defaults/.*prediction|^(lung|partly|blind).* defaults/.*(lower|upper|method)"
)
CORRECTED_SINCE_SECOND = (
    r"^default omnibus/(p|method)|^simulation/model/|^RD MH 4/json/(q_test|quantities/(Q|I2_Q))"
    r"|^regression/(0/p/Intercept|2/prediction_upper)"
)
MODELS.pop("DLP")  # importing the first program registered it


def differences(old, found, corrected="^$"):
    def is_same(before, now):
        return now == (approx(before, 2e-5, 1e-9) if isinstance(before, float) else before)

    assert len(old) > 20
    return {
        key: (before, found.get(key, "missing"))
        for key, before in old.items()
        if key not in found or not (re.search(corrected, key) or is_same(before, found[key]))
    }


@pytest.mark.parametrize("part", FIRST)
def test_the_program_of_0_1_0(part):
    MODELS["DLP"] = released_program.PositiveDL
    found = released_program.run(getattr(released_program, part))
    assert differences(FIRST[part], found, CORRECTED_SINCE_FIRST) == {}


@pytest.mark.parametrize("part", SECOND)
def test_the_program_of_0_2_0(part):
    found = released_program.run(getattr(released_program_2, part))
    assert differences(SECOND[part], found, CORRECTED_SINCE_SECOND) == {}


@pytest.mark.parametrize("name", ["counts", "smd", "regression", "clusters"])
def test_a_posterior_of_0_2_0_opens_whole(name):
    old, posterior = (
        json.loads((STORED / f"{name}.json").read_text()),
        hm.load(STORED / f"{name}.nc"),
    )
    assert differences(dict(flat("", old)), dict(flat("", posterior.to_dict()))) == {}
    assert len(posterior.notes) == len(old["notes"])
    assert posterior.idata.posterior["tau"].shape[1] == 20


def test_the_rows_that_0_2_0_left_out_of_a_posterior_still_count():
    assert hm.load(STORED / "counts.nc").absolute().baseline == approx((8 / 85 + 6 / 60) / 2)
    assert "borrowed SDs" in hm.missing_sensitivity(hm.load(STORED / "smd.nc").studies).means


def test_studies_that_0_2_0_exported_are_read():
    found = hm.read(STORED / "studies.csv", measure="RR")
    assert found.effect == approx(released_program_2.tables("RR").effect)


def test_a_half_finished_simulation_of_0_2_0_keeps_its_labels_and_streams(tmp_path):
    whole, folder = hm.load_simulation(STORED / "simulation").table(), tmp_path / "simulation"
    shutil.copytree(STORED / "simulation", folder)
    for file in ("chunks/0-1.npz", "summary.csv"):
        (folder / file).unlink()
    found = hm.simulate(released_program_2.SIMULATION, folder, progress=False).table()
    assert list(found["model"].unique()) == ["imputed", "imputed (2)", "Sangnawakij"]
    assert found["value"].tolist() == approx(whole["value"].tolist(), 1e-7, nan_ok=True)
