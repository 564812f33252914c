"""Do the tests notice a bug? Plants a random sample of small ones, one at a time.

A mutant lives in the memory of a forked process, so no source is touched and the kernels keep
their cache; mutmut and cosmic-ray rewrite files. It meets only the tests that reach its line,
the quickest first, for at most `--budget` seconds, so the share caught is a lower bound.
"""

import argparse
import ast
import importlib
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
from importlib.machinery import SourceFileLoader
from pathlib import Path

import coverage
import pytest

# The modules to draw from, as patterns below hetmodel/. Kernels are left out: they would recompile.
SCOPES = {
    "general": "data/* inference/**/* bayes/* analysis/* simulation/* report/**/*",
    "models": (
        "families/* results/* models/counts models/multilevel models/imputed models/sangnawakij "
        "data/counts data/tables data/clusters data/merging data/zero_cells analysis/missing "
        "analysis/arms inference/intervals/by_level inference/intervals/cr2 "
        "inference/intervals/integrated inference/intervals/calibrated/likelihood "
        "inference/intervals/calibrated/missing inference/measures/by_level"
    ),
}
SLOW = "not pymc and not notebooks and not dask and not browser and not killed and not process"
SWAPS = [(ast.Add, ast.Sub), (ast.Mult, ast.Div), (ast.Lt, ast.GtE), (ast.Gt, ast.LtE)]
SWAPS += [(ast.Eq, ast.NotEq), (ast.And, ast.Or), (ast.BitAnd, ast.BitOr), (ast.Is, ast.IsNot)]
SWAPS += [(ast.In, ast.NotIn)]
OPPOSITE = dict(SWAPS) | {b: a for a, b in SWAPS}
NAMES = [("min", "max"), ("minimum", "maximum"), ("any", "all"), ("lower", "upper")]
OTHER_NAME = dict(NAMES) | {b: a for a, b in NAMES}


def sites(tree):
    """The nodes that can be mutated, outside annotations."""
    skipped = {
        id(inner)
        for node in ast.walk(tree)
        for field in ("annotation", "returns")
        if getattr(node, field, None)
        for inner in ast.walk(getattr(node, field))
    }
    return [node for node in ast.walk(tree) if id(node) not in skipped and change(node)]


def change(node):
    """The field to set, and its wrong value."""
    if isinstance(node, ast.BinOp | ast.BoolOp | ast.AugAssign) and type(node.op) in OPPOSITE:
        return "op", OPPOSITE[type(node.op)]()
    if isinstance(node, ast.Compare) and type(node.ops[0]) in OPPOSITE:
        return "ops", [OPPOSITE[type(node.ops[0])](), *node.ops[1:]]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.Not | ast.Invert):
        return "operand", ast.UnaryOp(node.op, node.operand)
    if isinstance(node, ast.Attribute) and node.attr in OTHER_NAME:
        return "attr", OTHER_NAME[node.attr]
    if isinstance(node, ast.Constant) and type(node.value) in (bool, int, float):
        wrong = {bool: not node.value, int: node.value + 1, float: 2 * node.value or 1.0}
        return "value", wrong[type(node.value)]
    return None


def mutated(path, index):
    tree = ast.parse(path.read_text(encoding="utf-8"))
    node = sites(tree)[index]
    before = ast.unparse(node)
    setattr(node, *change(node))
    return ast.fix_missing_locations(tree), node, f"{before[:60]} -> {ast.unparse(node)[:60]}"


def record(folder):
    """Run the tests once, keeping the lines that each reaches and how long it takes."""
    options = ["-q", "-k", SLOW, "--cov=hetmodel", "--cov-context=test", "--cov-report="]
    options += [
        "--durations=0",
        "--durations-min=0",
        "-n",
        "2",
        "--dist",
        "loadfile",
        "-p",
        "no:cacheprovider",
    ]
    environment = os.environ | {"COVERAGE_FILE": str(folder / "coverage")}
    done = subprocess.run(
        [sys.executable, "-m", "pytest", *options], env=environment, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stdout[-3000:])
    lines = (line.split(None, 2) for line in done.stdout.splitlines() if "s call " in line)
    (folder / "seconds.json").write_text(json.dumps({x[2]: float(x[0][:-1]) for x in lines}))


def line_of(node, tree):
    """A default value is set on import, and matters to the tests that reach its function."""
    for function in (x for x in ast.walk(tree) if isinstance(x, ast.FunctionDef)):
        if any(x is node for x in ast.walk(function.args)):
            return function.body[bool(ast.get_docstring(function)) % len(function.body)].lineno
    return node.lineno


def tests_for(path, line, data, seconds, budget):
    reached = data.contexts_by_lineno(str(path.resolve()))
    near = next((reached[at] for at in range(line, line - 12, -1) if at in reached), [])
    names = {name.rpartition("|")[0] for name in near} & seconds.keys()
    # A constant is set on import, so any test of its file may depend on it.
    names = names or {x.rpartition("|")[0] for each in reached.values() for x in each}
    # One case of each test comes before a second case of any.
    seen, ranked, chosen = {}, [], []
    for name in sorted(names & seconds.keys(), key=lambda name: (seconds[name], name)):
        turn = seen[name.partition("[")[0]] = seen.get(name.partition("[")[0], 0) + 1
        ranked.append(((seconds[name] + 0.02) * turn, name))
    for _, name in sorted(ranked):
        if seconds[name] <= budget:
            budget -= seconds[name]
            chosen.append(name)
    return chosen


def is_caught(path, tree, tests, budget):
    if not (child := os.fork()):
        usual, code = SourceFileLoader.get_code, compile(tree, str(path.resolve()), "exec")
        SourceFileLoader.get_code = lambda self, name: (
            code if Path(self.path) == path.resolve() else usual(self, name)
        )
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        signal.alarm(int(6 * budget) + 60)  # a mutant that hangs is caught
        os._exit(pytest.main(["-x", "-q", "-p", "no:cacheprovider", "-p", "no:cov", *tests]))
    return os.waitpid(child, 0)[1] != 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--scope", choices=SCOPES, default="general")
    parser.add_argument("--part", type=int, nargs=2, default=(0, 1), help="Which of how many.")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--budget", type=float, default=20.0)
    parser.add_argument("--record", type=Path, help="A folder that keeps which tests reach what.")
    arguments = parser.parse_args()
    folder = arguments.record or Path(tempfile.mkdtemp())
    if not (folder / "seconds.json").exists():
        folder.mkdir(exist_ok=True)
        record(folder)
    (data := coverage.CoverageData(str(folder / "coverage"))).read()
    seconds = json.loads((folder / "seconds.json").read_text())
    for library in ("numba", "pandas", "scipy.stats", "matplotlib.figure", "hypothesis", "typer"):
        importlib.import_module(library)
    sys.path.insert(0, str(Path.cwd()))
    every = [
        (path, index)
        for pattern in SCOPES[arguments.scope].split()
        for path in sorted(Path("hetmodel").glob(f"{pattern}.py"))
        for index in range(len(sites(ast.parse(path.read_text(encoding="utf-8")))))
    ]
    caught, (part, parts) = 0, arguments.part
    drawn = random.Random(arguments.seed).sample(every, arguments.count)[part::parts]
    for path, index in drawn:
        tree, node, what = mutated(path, index)
        tests = tests_for(path, line_of(node, tree), data, seconds, arguments.budget)
        if tests and is_caught(path, tree, tests, arguments.budget):
            caught += 1
        else:
            print(f"survived {path}:{node.lineno}:{node.col_offset} {what}", flush=True)
    print(f"{caught} of {len(drawn)} caught, drawn from {len(every):,}")


if __name__ == "__main__":
    main()
