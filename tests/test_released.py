"""A program written against a release keeps working, and keeps its numbers."""

import json
import re

import pytest
from conftest import DATA
from pytest import approx

from hetmodel.models.base import MODELS

RELEASED = json.loads((DATA / "released" / "0.1.0.json").read_text())
# The results that docs/upgrading.md lists as corrected.
CORRECTED = re.compile(
    r"defaults/.*prediction|^(lung|partly|blind).* defaults/.*(lower|upper|method)"
)


@pytest.fixture(scope="module")
def program():
    import released_program

    yield released_program
    MODELS.pop("DLP", None)


@pytest.mark.parametrize("part", RELEASED)
def test_the_program_of_0_1_0(program, part):
    found = program.run(getattr(program, part))
    differ = {
        key: (old, found.get(key, "missing"))
        for key, old in RELEASED[part].items()
        if key not in found
        or not (
            CORRECTED.search(key)
            or found[key] == (approx(old, 2e-5, 1e-9) if isinstance(old, float) else old)
        )
    }
    assert (differ, len(found) > 50) == ({}, True)
