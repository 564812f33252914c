"""What MkDocs needs beside docs/: the README, the notebooks, the commands and typeset formulas."""

import base64
import html
import json
import re
from pathlib import Path

import typer
from latex2mathml.converter import convert
from mkdocs.structure.files import File

from hetmodel.cli.main import app

ROOT = Path(__file__).parent.parent


def notebook(path):
    """Its stored cells as Markdown, and its pictures by name."""
    parts, pictures = [], {}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        for output in cell.get("outputs", ()):
            data = {kind: "".join(x) for kind, x in output.get("data", {}).items()}
            if "image/png" in data:
                name = f"{path.stem}-{len(pictures)}.png"
                pictures[name] = base64.b64decode(data["image/png"])
                parts.append(f"![The plot that this code draws]({name})")
            else:
                text = html.escape(data.get("text/plain") or "".join(output["text"]))
                shown = data.get("text/html", f"<pre>{text}</pre>")
                shown = shown.replace(' border="1" class="dataframe"', "")
                parts.append(f'<div class="output">{shown}</div>')
    return "\n\n".join(parts), pictures


def on_files(files, config):
    made = {"index.md": "README.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}
    made = {name: (ROOT / source).read_text(encoding="utf-8") for name, source in made.items()}
    for path in (ROOT / "notebooks").glob("*.ipynb"):
        made[f"notebooks/{path.stem}.md"], pictures = notebook(path)
        made |= {f"notebooks/{name}": x for name, x in pictures.items()}
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))


def options_table(parameters):
    rows = (
        f"| {', '.join(f'`{x}`' for x in p.opts + p.secondary_opts)} | {p.help or ''} |"
        for p in parameters
    )
    return "\n".join(["| option | meaning |", "| --- | --- |", *rows])


def commands():
    parts, shared = [], {}
    for name, command in typer.main.get_command(app).commands.items():
        own, panels = [], {}
        for parameter in command.params:
            if panel := parameter.rich_help_panel:
                shared.setdefault(panel, {})[parameter.name] = parameter
                panels[panel] = f"[{panel.lower()}](#{panel.lower().replace(' ', '-')}-options)"
            else:
                own.append(parameter)
        parts += [f"## {name}", command.help, f"```text\n{command.epilog.partition(': ')[2]}\n```"]
        parts += [
            options_table(own),
            f"Also the options for: {', '.join(panels.values())}." * bool(panels),
        ]
    for panel, parameters in shared.items():
        parts += [f"## {panel} options", options_table(parameters.values())]
    return "\n\n".join(parts)


def on_page_markdown(markdown, page, **_):
    """Links are written for the repository, where the pages lie in three folders."""
    markdown = re.sub(r"\]\((?:\.\./)?(notebooks/\w+)\.ipynb", r"](\1.md", markdown)
    markdown = re.sub(r"\]\((\.\./)?docs/", r"](\1", markdown)
    return markdown + commands() if page.file.name == "commands" else markdown


def on_page_content(content, **_):
    """MathML, which browsers typeset without any script."""

    def typeset(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return re.sub(r'(?s)<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, content)
