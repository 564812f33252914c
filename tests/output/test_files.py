"""Full disks, protected files, closed pipes, damaged caches, and users' text."""

import csv
import io
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path
from xml.dom import minidom

import matplotlib
import pytest
from conftest import python

import hetmodel as hm

FIT = ["fit", str(hm.datasets.path("bcg")), "--measure", "RR"]


def test_a_process_that_fills_the_disk_keeps_the_old_posterior(tmp_path):
    done = python(f"""
import resource, hetmodel as hm
posterior = hm.Bayesian(engine="exact", draws=200).fit(hm.datasets.load("bcg"))
posterior.save(path := {str(tmp_path / "p.nc")!r})
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, -1))
try:
    posterior.save(path)
except hm.DataError:
    print(hm.load(path).k)""")
    assert (done.returncode, done.stdout, os.listdir(tmp_path)) == (0, "13\n", ["p.nc"])


def test_a_target_that_cannot_be_used(bcg, tmp_path):
    (target := tmp_path / "final.json").write_text("keep")
    target.chmod(0o444)
    for path, words in ((target, "write-protected"), (tmp_path / f"{'a' * 300}.csv", "too long")):
        with pytest.raises(hm.DataError, match=words):
            hm.export(bcg, path)
    assert target.read_text() == "keep"


def test_a_process_is_quiet_on_a_closed_pipe_and_runs_with_a_disabled_compiler():
    command = [sys.executable, "-m", "hetmodel", *FIT]
    read, write = os.pipe()
    os.close(read)
    done = subprocess.run(command, stdout=write, stderr=subprocess.PIPE, text=True)
    os.close(write)
    assert (done.returncode, "Error" in done.stderr) == (141, False)
    done = python(f"from hetmodel.cli.main import main; main({FIT})", NUMBA_DISABLE_JIT="1")
    assert (done.returncode, "0.489" in done.stdout, done.stderr) == (0, True, "")


def test_a_process_rebuilds_a_damaged_kernel_cache(tmp_path):
    code, folder = "import hetmodel as hm; hm.Studies([0.1], [0.1])", str(tmp_path)
    assert "compiling" in python(code, NUMBA_CACHE_DIR=folder).stderr
    for ending in ("nbc", "nbi"):
        for file in Path(folder).rglob(f"*.{ending}"):
            os.truncate(file, 50)
        done = python(code, NUMBA_CACHE_DIR=folder)
        assert (done.returncode, "compiling" in done.stderr) == (0, True)
    assert python(code, NUMBA_CACHE_DIR=folder).stderr == ""
    shutil.rmtree(folder)


def test_control_characters_break_no_file(tmp_path):
    labels = ["Smith\x02 2001", "x\r=3+3", "C\x00\uffff"]
    studies = hm.Studies([0.1, 0.3, 0.5], [0.1, 0.2, 0.1], labels=labels, data={"a\x01": labels})
    fit = hm.fit(studies)
    for drawn in (hm.plots.forest(fit, by="a\x01", columns=["a\x01"]), hm.plots.shrinkage(fit)):
        hm.plots.save(drawn, tmp_path / "a.svg")
        assert "Smith" in minidom.parse(str(tmp_path / "a.svg")).toxml()
    hm.export(studies, tmp_path / "a.csv")
    rows = list(csv.reader(io.StringIO((tmp_path / "a.csv").read_bytes().decode(), newline="")))
    assert [row[0] for row in rows[1:3]] == ["Smith  2001", "x\r=3+3"]
    assert hm.read(tmp_path / "a.csv").k == 3


def test_threads_keep_text_as_text_and_leave_the_settings_alone(bcg, tmp_path):
    before = dict(matplotlib.rcParams)
    jobs = [(hm.plots.funnel(hm.fit(bcg)), tmp_path / f"{i}.svg") for i in range(6)]
    threads = [threading.Thread(target=hm.plots.save, args=job) for job in jobs]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert all("<text" in path.read_text(encoding="utf-8") for _, path in jobs)
    assert matplotlib.rcParams["svg.fonttype"] == before["svg.fonttype"] == "path"


def test_the_command_writes_over_neither_its_standard_input_nor_its_posterior(command, tmp_path):
    (table := tmp_path / "t.csv").write_text(text := "yi,vi\n1,1\n2,1\n4,2\n")
    with table.open() as file:
        words = [sys.executable, "-m", "hetmodel", "fit", "-", "-o", table]
        done = subprocess.run(words, stdin=file, capture_output=True, text=True)
    assert (done.returncode, table.read_text()) == (2, text)
    both = ("--save", tmp_path / "x.json", "-o", tmp_path / "x.json")
    assert "same file" in command("fit", table, "--method", "Bayesian", *both, code=2)
