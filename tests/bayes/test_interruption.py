"""Ctrl-C while sampling, and sampling in threads."""

import os
import signal
import sys
import threading
import time

import pytest

import hetmodel as hm

pytestmark = pytest.mark.pymc


def in_pymc(frame):
    return frame.f_code.co_name == "_iter_sample" and frame.f_locals.get("i", 0) > 200


def in_nutpie(frame):
    found = frame.f_code.co_name == "wait" and "nutpie" in frame.f_code.co_filename
    return found and not time.sleep(0.5)


@pytest.mark.parametrize(
    ("ready", "settings"),
    [(in_pymc, {"sampler": "pymc", "tune": 100}), (in_nutpie, {"sampler": "nutpie"})],
)
def test_ctrl_c_gives_no_posterior(bcg, ready, settings):
    before, done = signal.signal(signal.SIGINT, signal.default_int_handler), threading.Event()
    sampling = threading.get_ident()

    def watch():
        while not done.wait(0.005):
            frame = sys._current_frames()[sampling]
            while frame and not ready(frame):
                frame = frame.f_back
            if frame:
                return os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=watch, daemon=True).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            hm.Bayesian(seed=1, draws=200_000, **settings).fit(bcg)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        done.set()
        signal.signal(signal.SIGINT, before)


def test_threads_give_stdout_back(bcg):
    before, found = sys.stdout, []

    def fit(draws):
        model = hm.Bayesian(seed=1, sampler="pymc", draws=draws, tune=50, chains=2, progress=True)
        found.append(model.fit(bcg).idata["posterior"]["mu"].shape)

    threads = [threading.Thread(target=fit, args=(draws,)) for draws in (100, 300)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert (sys.stdout is before, sorted(found)) == (True, [(2, 100), (2, 300)])
