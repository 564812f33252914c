"""A sample of metafor's outputs, made by benchmarks/papers/agreement.py."""

import json

import pytest
from conftest import DATA
from metafor_comparison import explanation_gaps, fit_gaps

CASES = json.loads((DATA / "metafor.json").read_text())["cases"]


def name(case):
    return f"{case['name']}-{case['measure']}"


@pytest.mark.parametrize("case", CASES, ids=name)
def test_effect_sizes_estimators_and_intervals(case):
    gaps = dict(fit_gaps(case))
    assert len(gaps) > 100
    assert {what: gap for what, gap in gaps.items() if gap > 1e-6} == {}


@pytest.mark.parametrize("case", [case for case in CASES if "explanations" in case], ids=name)
def test_regression_subgroups_influence_and_egger(case):
    gaps = list(explanation_gaps(case))
    assert len(gaps) > 50
    assert [pair for pair in gaps if pair[1] > 1e-6] == []
