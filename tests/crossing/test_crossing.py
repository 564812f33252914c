"""Every model, measure and kind of table meets every analysis and output.

A seeded sample runs with the other tests. `make crossing` runs every cell, with every check.
"""

import os
import random
import traceback

import pytest
from crossing_advice import follow_all
from crossing_cases import case_of, cells
from crossing_checks import CHECKS, assert_clear, may_refuse

import hetmodel as hm
from hetmodel.data.measures import MEASURES


def sample():
    """Most models share a family, so each model has as many cells as any other."""
    every, rng = cells(), random.Random(25)
    if os.environ.get("CROSSING") == "all":
        return [(*cell, list(CHECKS)) for cell in every]
    chosen = []
    for model in dict.fromkeys(cell[0] for cell in every):
        own = rng.sample(own := [cell for cell in every if cell[0] == model], len(own))
        suited = (x for x in own if _suits(case_of(*x)))
        drawn = [own[0], *(cell for cell, _ in zip(suited, range(5), strict=False))]
        chosen += [(*cell, rng.sample(list(CHECKS), 4)) for cell in dict.fromkeys(drawn)]
    return chosen


def _suits(case):
    if not case.model.family.takes(MEASURES[case.measure]):
        return False
    return (
        case.model.name != "multilevel"
        or case.frame.get("lab", case.frame["study"]).duplicated().any()
    )


CELLS = sample()


@pytest.mark.parametrize(
    ("model", "measure", "kind", "checks"), CELLS, ids=["-".join(x[:3]) for x in CELLS]
)
def test_a_cell_is_refused_clearly_or_holds(model, measure, kind, checks, tmp_path):
    case = case_of(model, measure, kind)
    try:
        fit = case.fit()
    except hm.DataError as error:
        assert_clear(error)
        follow_all(case)
        return
    failures = []
    for name in checks:
        try:
            with may_refuse():
                CHECKS[name](case, fit, tmp_path)
        except Exception as error:  # so that one run shows every check that fails
            where = traceback.extract_tb(error.__traceback__)[-1]
            failures.append(f"{name}, {where.name}:{where.lineno}: {error!r:.700}")
    assert not failures, "\n".join(failures)


@pytest.mark.parametrize("name", CHECKS)
def test_no_check_passes_by_refusing_everything(name, tmp_path):
    case = case_of("Sangnawakij", "MD", "some SDs missing")
    CHECKS[name](case, case.fit(), tmp_path)
