import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import hetmodel as hm
from hetmodel.cli.main import main
from hetmodel.data.measures import MEASURES
from hetmodel.inference import registry
from hetmodel.inference.measures import QUANTITIES
from hetmodel.inference.registry import METHODS
from hetmodel.models.base import MODELS

pytest.register_assert_rewrite("crossing_advice", "crossing_checks")
os.environ.setdefault("HETMODEL_KERNELS", "compiled")  # test_kernels.py holds Python to the same
DATA = Path(__file__).with_name("data")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def limits(result, *arguments, **options):
    found = result.interval(*arguments, **options)
    return found.lower, found.upper


def read_text(text, **options):
    return hm.read(io.BytesIO(text if isinstance(text, bytes) else text.encode()), **options)


def log_likelihood(effect, total, restricted=False):
    """Written out plainly, for variances of shape (..., studies); without constants."""
    w = 1 / total
    mu = (w * effect).sum(-1, keepdims=True) / w.sum(-1, keepdims=True)
    return -0.5 * (
        (np.log(total) + w * (effect - mu) ** 2).sum(-1) + restricted * np.log(w.sum(-1))
    )


@pytest.fixture(autouse=True)
def _registers_are_put_back():
    kept = [(x, dict(x)) for x in (MODELS, QUANTITIES, METHODS, MEASURES)]
    yield
    for register, before in kept:
        if register != before:
            register.clear()
            register.update(before)
            registry._offered.cache_clear()


@pytest.fixture(scope="session")
def bcg():
    return hm.datasets.load("bcg")


@pytest.fixture(scope="session")
def lung():
    return hm.datasets.load("lung_surgery")


@pytest.fixture(scope="session")
def partly():
    return hm.read(DATA / "files" / "some_sds_missing.csv", measure="MD")


class Command:
    def __init__(self, capsys):
        self.capsys = capsys

    def __call__(self, *arguments, code=0):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        found = self.capsys.readouterr()
        assert stop.value.code == code, found.err
        return found.err if code else found.out

    def json(self, *arguments):
        return json.loads(self(*arguments, "--json"), parse_constant=pytest.fail)


@pytest.fixture
def command(capsys):
    return Command(capsys)


def python(code, **environment):
    """Run code in a process of its own."""
    command, environment = [sys.executable, "-c", code], os.environ | environment
    return subprocess.run(command, capture_output=True, text=True, env=environment)


def frame(measure=None, **columns):
    return hm.Studies.from_frame(pd.DataFrame(columns), measure=measure)
