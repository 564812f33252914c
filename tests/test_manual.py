"""The manual's examples and the notebooks run, and the reference is complete."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import hetmodel as hm
from hetmodel.io.headers.parse import meanings

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(
        r"^```(python|sh|toml)\n(.*?)^```",
        page.read_text(encoding="utf-8"),
        re.DOTALL | re.MULTILINE,
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_examples(page, command, tmp_path, monkeypatch):
    """In an empty folder. A line that ends in `# > text` must print that text."""
    monkeypatch.chdir(tmp_path)
    names, ran = {}, 0
    for language, code in blocks(page):
        if language == "toml":
            Path("study.toml").write_text(code)
        elif language == "python":
            exec(code, names)
            printed, ran = command.capsys.readouterr().out, ran + 1
            for expected in re.findall(r"# ?> (.*)", code):
                assert expected in printed
        else:
            for line in re.findall(r"(?m)^hetmodel (.*)", code):
                command(*shlex.split(line, comments=True))
                ran += 1
    assert ran


def test_links_and_results_are_in_place():
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        assert [
            x for x in re.findall(r"\]\(([^)#]+)", text) if not (page.parent / x).exists()
        ] == []
        assert "-->\n<!-- end" not in text


def test_the_readme_shows_what_its_command_prints(command):
    shown = re.search(r"(?s)```text\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"))[1]
    assert command("fit", hm.datasets.path("bcg"), "--measure", "RR").startswith(shown)
    assert f"version: {hm.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    shown = [getattr(hm, x) for x in re.findall(r"(?m)^::: hetmodel\.(\w+)$", text)]
    assert [x for x in hm.__all__ if getattr(hm, x) not in shown] == ["__version__"]


def public():
    """Each public function and class, and the methods of what users make and get back."""
    for module in (hm, hm.plots, hm.priors, hm.datasets):
        yield from filter(callable, (getattr(module, name) for name in module.__all__))
    results = (hm.Studies, hm.Posterior, hm.Fits, hm.PosteriorRegression, hm.Comparison)
    inner = (
        "blocks",
        "details",
        "contrast",
        "grids",
        "findings",
        "label",
        "tests_text",
        "sampler_groups",
        "provenance",
        "following",
        "rows_for",
    )
    for kind in results:
        names = (x for x in dir(kind) if x[0] != "_" and x not in inner)
        yield from filter(callable, (getattr(kind, x) for x in names))
    yield from (hm.Model.fit, hm.Model.fit_many, hm.Model.regress, hm.Model.estimate_tau2)


def test_every_public_name_explains_each_parameter():
    returned = (hm.Fit, hm.Fits, hm.Regression, hm.Comparison, hm.Interval, hm.Absolute, Exception)
    lacking = []
    for thing in public():
        made = inspect.isclass(thing) and issubclass(thing, returned)
        wanted = [] if made else [x for x in inspect.signature(thing).parameters if x != "self"]
        listed = re.findall(
            r"(?m)^    \**(\w+): ",
            (inspect.getdoc(thing) or "").partition("Args:")[2].partition("\n\n")[0],
        )
        if not thing.__doc__ or listed != wanted:
            lacking.append((thing.__qualname__, wanted, listed))
    assert lacking == []


def test_the_docstrings_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for text in {x.__doc__ for x in (hm, *public())}:
        runner.run(doctest.DocTestParser().get_doctest(text, {"hm": hm}, text[:40], None, None))
    assert (runner.failures, runner.tries > 20) == (0, True)


def test_the_listed_headers_play_their_roles():
    text = (ROOT / "docs" / "input.md").read_text(encoding="utf-8")
    rows = re.findall(
        r"(?m)^\| `(\w+)` \|[^|]*\| (`.*) \|$", text.partition("## Roles")[2].partition("\n## ")[0]
    )
    assert len(rows) > 20
    for role, headers in rows:
        for header in re.findall(r"`(.*?)`", headers):
            assert meanings((header, "ai", "x1i", "x2i"))[0][0].roles[0] == role, header


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_the_notebooks(path, tmp_path):
    """They run, and are stored with outputs that name nothing of the machine."""

    def kinds(book):
        return [
            [sorted(x["data"]) for x in cell.get("outputs", []) if "data" in x]
            for cell in book.cells
        ]

    stored, place = nbformat.read(path, 4), {"metadata": {"path": tmp_path}}
    done = NotebookClient(nbformat.read(path, 4), timeout=400, resources=place).execute()
    assert kinds(done) == kinds(stored) and "image/png" in str(kinds(stored))
    assert not re.search(r"site-packages|/tmp/|/home/|/work/|ipykernel_", path.read_text("utf-8"))
