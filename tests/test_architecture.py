import ast
import graphlib
import re
from pathlib import Path

import hetmodel as hm

ROOT = Path(hm.__file__).parent
LAYERS = [
    "cli",
    "report",
    "simulation",
    "analysis",
    "models",
    "results",
    "bayes",
    "inference",
    "families",
    "datasets",
    "io",
    "data",
    "output",
    "kernels",
]


def imports():
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.rglob("*.py")
    }
    found = {}
    for name, path in modules.items():
        nodes = [
            node
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom)
        ]
        targets = {
            f"{node.module}{end}"
            for node in nodes
            for alias in node.names
            for end in ("", f".{alias.name}")
        }
        found[name] = {target.removeprefix("hetmodel.") for target in targets} & set(modules)
    return found


def test_imports_point_down_the_layers_and_form_no_circle():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 60
    for module, targets in graph.items():
        for target in targets:
            upper, lower = module.split(".")[0], target.split(".")[0]
            if upper in LAYERS and lower in LAYERS:
                assert LAYERS.index(upper) <= LAYERS.index(lower), (module, target)


def members():
    """Each attribute that the source takes from an object other than its own."""
    for path in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            own = ("self", "cls", "super()")
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in own:
                yield path.relative_to(ROOT).as_posix(), node.attr


def test_few_private_members_are_reached_for():
    named_tuples = ("_replace", "_asdict", "_fields")
    found = [x for x in members() if re.match(r"_[a-z]", x[1]) and x[1] not in named_tuples]
    assert 0 < len(found) <= 15, found


def test_only_families_ask_what_kind_of_data_they_have():
    asking = {path for path, name in members() if name in ("any_missing", "uses_sds")}
    assert asking
    assert {path.partition("/")[0] for path in asking} == {"families"}


def test_a_type_checker_tells_a_fit_from_many(tmp_path):
    from mypy import api

    code = """import hetmodel as hm
fit, fits = hm.fit(hm.datasets.load("bcg")), hm.DL().fit_many([[1, 2]], [1, 1])
reveal_type(fit.using(mu="t").mu)
reveal_type(fit.interval("mu").lower)
reveal_type(fits.mu)
"""
    (file := tmp_path / "mine.py").write_text(code)
    found = re.findall(r'Revealed type is "(.*)"', api.run([str(file)])[0])
    assert [x.removeprefix("builtins.").partition("[")[0] for x in found] == [
        "float",
        "float",
        "numpy.ndarray",
    ]
