"""The rules of docs/architecture.md, checked on what each module imports."""

import ast
import graphlib
import inspect
import re
import sys
from pathlib import Path

import hetmodel as hm
from hetmodel.families import Family

ROOT = Path(hm.__file__).parent
LAYERS = "cli report simulation analysis models results bayes inference families datasets io data"
LAYERS = [*LAYERS.split(), "output", "kernels"]
STAGES = ["read_all", "read", "checks", "measure", "columns", "table", "formats", "headers"]


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


TREES = {name_of(x): ast.parse(x.read_text(encoding="utf-8")) for x in ROOT.rglob("*.py")}


def at_run_time(node):
    """Every node, but those that only a type checker reads."""
    yield node
    for child in ast.iter_child_nodes(node):
        if not (isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING"):
            yield from at_run_time(child)


def imported(module):
    """Each (module, name) that a module takes from the package."""
    for node in at_run_time(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("hetmodel"):
            yield from ((node.module, alias.name) for alias in node.names)


def targets(module):
    for source, name in imported(module):
        inner = f"{source}.{name}".removeprefix("hetmodel.")
        yield inner if inner in TREES else source.removeprefix("hetmodel.")


def test_imports_point_down_the_layers_and_form_no_circle():
    graph = {module: set(targets(module)) - {module} for module in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 200
    for module, others in graph.items():
        for target in others:
            upper, lower = module.split(".")[0], target.split(".")[0]
            if upper in LAYERS and lower in LAYERS:
                assert LAYERS.index(upper) <= LAYERS.index(lower), (module, target)


def test_the_readers_stages_run_one_way():
    pairs = {
        (module.split(".")[1], target.split(".")[1])
        for module in TREES
        for target in targets(module)
        if module.startswith("io.") and target.startswith("io.")
    }
    staged = {x for x in pairs if set(x) <= set(STAGES)}
    back = {(upper, lower) for upper, lower in staged if STAGES.index(upper) > STAGES.index(lower)}
    assert len(staged) > 15
    assert back == {("measure", "checks")}  # which words its refusals


def test_a_header_is_parsed_only_by_its_own_stage():
    parsers = {"tokens", "pieced", "split_level", "unit_of", "is_derived", "folded"}
    users = {x for x in TREES if parsers & {name for _, name in imported(x)}}
    # The search for the header row tries rows that prove not to be one.
    assert {x for x in users if not x.startswith("io.headers")} == {"io.table.find"}


def concrete(base):
    """Each (module, class) in which a module imports a subclass of `base`, by whatever name."""
    for module in TREES:
        for source, name in imported(module):
            kind = getattr(sys.modules.get(source), name, None)
            if inspect.isclass(kind) and issubclass(kind, base) and kind is not base:
                yield module, name


def test_only_a_model_names_a_concrete_family():
    users = {module for module, _ in concrete(Family) if not module.startswith("families")}
    assert "models.multilevel" in users
    assert all(module.startswith("models.") for module in users), users
    assert not users & {"models.advice", "models.programs", "models.loading"}


def test_nothing_asks_which_family_or_model_it_holds():
    kinds = {name for base in (Family, hm.Model) for _, name in concrete(base)}
    asking = []
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            checks = isinstance(node, ast.Call) and ast.unparse(node.func).startswith("isinstance")
            if checks or isinstance(node, ast.Compare):
                words = {getattr(x, "id", getattr(x, "attr", "")) for x in ast.walk(node)}
                asking += [module for _ in words & kinds]
    assert asking == ["models.sangnawakij"]  # of its own settings


def test_few_private_members_are_reached_for():
    named_tuples = ("_replace", "_asdict", "_fields", "_make")
    found = [
        (module, node.attr)
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and ast.unparse(node.value) not in ("self", "cls", "super()")
        and re.match(r"_[a-z]", node.attr)
        and node.attr not in named_tuples
    ]
    assert 0 < len(found) <= 15, found


def test_each_folder_says_what_it_holds():
    folders = [name_of(x) for x in ROOT.rglob("__init__.py")]
    assert len(folders) > 30
    assert [x for x in folders if not ast.get_docstring(TREES[x])] == []


def test_a_type_checker_knows_what_a_fit_is(tmp_path):
    from mypy import api

    code = """import hetmodel as hm
studies = hm.datasets.load("bcg")
fit, fits = hm.fit(studies), hm.DL().fit_many([[1, 2]], [1, 1])
reveal_type(fit.using(mu="t").mu)
reveal_type(fit.interval("mu").lower)
reveal_type(fits.mu)
reveal_type(hm.fit(studies, hm.Bayesian()).probability("mu", below=0))
reveal_type(hm.trim_and_fill(studies).missing + hm.egger(fit).p)
reveal_type(fit.notes[0].code)
fit.model.nope
"""
    (file := tmp_path / "mine.py").write_text(code)
    said = api.run([str(file)])[0]
    found = re.findall(r'Revealed type is "(?:builtins\.)?([\w.]*)', said)
    assert found == ["float", "float", "numpy.ndarray", "float", "float", "str"]
    assert re.findall(r"error: (.*)  \[", said) == ['"Model" has no attribute "nope"']
