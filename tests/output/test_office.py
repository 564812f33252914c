import docx
import numpy as np
import openpyxl
import pytest
from pytest import approx

import hetmodel as hm

LABELS = ["=1+1", "http://example.org/a", "<w:t>&\x07", "007"]


def cells(path):
    if path.suffix == ".xlsx":
        return [[x.value for x in row] for row in openpyxl.load_workbook(path)["Table"].rows]
    return [[x.text for x in row.cells] for row in docx.Document(path).tables[0].rows]


@pytest.mark.parametrize("ending", ["xlsx", "docx"])
def test_tables_are_on_the_natural_scale_and_text_stays_text(bcg, tmp_path, ending):
    path, fit = tmp_path / f"a.{ending}", hm.fit(bcg)
    hm.export(fit, path, digits=3)
    rows = {row[0]: row[1:] for row in cells(path)}
    assert [float(x) for x in rows["mu" if ending == "xlsx" else "mean"][:3]] == approx(
        [0.489, 0.330, 0.726], abs=5e-4
    )
    assert (float(rows["tau2"][0]), rows["tau2"][3]) == (approx(0.313, abs=5e-4), "log risk ratio")
    hm.export(fit, path, natural=False)
    assert float(cells(path)[1][1]) == approx(fit.mu, 1e-4)
    hm.export(hm.Studies([0.0, 1, 2, 3], [1] * 4, labels=LABELS, measure="OR"), path)
    found = cells(path)
    assert [row[0] for row in found[1:]] == [x.replace("\x07", " ") for x in LABELS]
    assert [float(row[1]) for row in found[1:]] == approx(np.exp([0, 1, 2, 3]), 1e-3)
    if ending == "xlsx":
        column = openpyxl.load_workbook(path)["Table"]["A"]
        assert {(x.data_type, x.hyperlink) for x in column} == {("s", None)}


def test_digits_are_shared_and_the_old_defaults_stay(bcg, tmp_path):
    fit = hm.fit(bcg)
    assert "| mu | -0.7145 |" in hm.to_markdown(fit)
    assert "| mu | 0.49 | 0.33 | 0.73 | risk ratio |" in hm.to_markdown(fit, digits=2, natural=True)
    assert "mu & -0.7 & -1.1 & -0.3 &" in hm.to_latex(fit, digits=1)
    hm.export(fit, tmp_path / "a.xlsx", digits=1)
    cell = openpyxl.load_workbook(tmp_path / "a.xlsx")["Table"]["B2"]
    assert (cell.value, cell.number_format) == (approx(np.exp(fit.mu), 1e-12), "0.0")
    for options, path in (({"digits": -1}, "a.md"), ({"digits": 2}, "a.csv")):
        with pytest.raises(hm.DataError, match="digit"):
            hm.export(fit, tmp_path / path, **options)


def test_other_results_on_the_natural_scale(bcg):
    regression = hm.to_markdown(hm.REML().regress(bcg, "latitude"), digits=2, natural=True)
    assert "| latitude | 0.97 | 0.01 | 0.95 | 0.99 | \\<0.01 |" in regression
    assert "| REML | 13 | 0.49 | 0.33 | 0.73 |" in hm.to_markdown(
        hm.compare(bcg, ["REML"]), digits=2, natural=True
    )
    assert "| Aronson 1948 | 12 | 0.49 |" in hm.to_markdown(
        hm.leave_one_out(hm.fit(bcg)), digits=2, natural=True
    )
