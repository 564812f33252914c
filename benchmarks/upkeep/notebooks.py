"""Run the tutorials, and store their outputs, less progress messages and this machine's details."""

import tempfile

import nbformat
from nbclient import NotebookClient

from benchmarks.common import HERE

for path in sorted((HERE.parent / "notebooks").glob("*.ipynb")):
    book = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        place = {"metadata": {"path": folder}}
        NotebookClient(book, timeout=600, resources=place, record_timing=False).execute()
    for cell in book.cells:
        if "outputs" in cell:
            cell.outputs = [x for x in cell.outputs if x.get("name") != "stderr"]
    book.metadata = {"kernelspec": book.metadata.kernelspec}
    nbformat.write(book, path)
