"""The manual's examples and the notebooks run, and the reference is complete."""

import re
import shlex
import shutil
from pathlib import Path

import nbformat
import pytest
import typer
from conftest import DATA
from nbclient import NotebookClient

import hetmodel as hm
from hetmodel.cli.main import app
from hetmodel.io.headers import meanings

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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
    """A line that ends in `#> text` must print that text."""
    for file in (*map(hm.datasets.path, hm.datasets.names()), *(DATA / "files").iterdir()):
        shutil.copy(file, tmp_path)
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


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    names = [*hm.__all__, *hm.plots.__all__, *hm.priors.__all__, *hm.datasets.__all__]
    names += [
        name
        for kind in (hm.Studies, hm.Posterior, hm.Fits, hm.Regression)
        for name in dir(kind)
        if name[0] != "_"
    ]
    for name, found in typer.main.get_command(app).commands.items():
        names += [
            name,
            *(
                option
                for parameter in found.params
                for option in parameter.opts
                if option.startswith("--")
            ),
        ]
    assert [name for name in names if not re.search(rf"(?<![\w-]){name}(?![\w-])", text)] == []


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
    done = NotebookClient(
        nbformat.read(path, 4), timeout=400, resources={"metadata": {"path": tmp_path}}
    ).execute()
    shown = {
        kind
        for cell in done.cells
        for output in cell.get("outputs", [])
        for kind in output.get("data", {})
    }
    assert {"text/html", "image/png"} <= shown
