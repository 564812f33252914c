"""Tables as people save them."""

import csv
import datetime
import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from conftest import DATA, read_text
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import hetmodel as hm

FILES = DATA / "files"


@pytest.mark.parametrize(
    "case", json.loads((FILES / "expected.json").read_text()), ids=lambda c: c["shows"]
)
def test_the_sample_files(command, case):
    found = command.json("fit", FILES / case["file"], *case["args"])
    assert (found["format"], found["model"], found["k"]) == (1, case["model"], case["k"])
    for name in {"mu", "tau2", "sigma2"} & set(case):
        assert found["quantities"][name]["estimate"] == approx(case[name], rel=3e-5)


def same(one, other):
    assert one.labels == other.labels
    assert np.c_[one.effect, one.variance] == approx(
        np.c_[other.effect, other.variance], rel=1e-12, nan_ok=True
    )


def write_xls(table, path):
    import xlwt

    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for r, row in enumerate(
        [list(table), *table.astype(object).where(table.notna(), "").to_numpy().tolist()]
    ):
        for c, cell in enumerate(row):
            sheet.write(r, c, cell)
    book.save(path)


def write_r(table, path):
    import rdata

    table = table.astype({name: object for name in table if table[name].dtype.kind not in "if"})
    rdata.write_rds(path, table) if path.suffix == ".rds" else rdata.write_rda(path, {"dat": table})


WRITERS = {
    "xlsx": lambda table, path: table.to_excel(path, index=False, startrow=2, startcol=1),
    "ods": lambda table, path: table.to_excel(path, index=False, engine="odf"),
    "xls": write_xls,
    "json": lambda table, path: table.to_json(path, orient="records"),
    "jsonl": lambda table, path: table.to_json(path, orient="records", lines=True),
    "dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "sav": lambda table, path: pytest.importorskip("pyreadstat").write_sav(table, str(path)),
    "rds": write_r,
    "rda": write_r,
    "csv.gz": lambda table, path: table.to_csv(path, index=False),
    "txt": lambda table, path: table.to_csv(path, sep=" ", index=False, na_rep="NA"),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_every_data_set_in_every_format(ending, tmp_path):
    for name in hm.datasets.names():
        clean, path = hm.datasets.load(name), tmp_path / f"table.{ending}"
        WRITERS[ending](pd.read_csv(hm.datasets.path(name), na_values="."), path)
        same(hm.read(path, measure=clean.measure), clean)


@settings(max_examples=250)
@given(
    name=st.sampled_from(hm.datasets.names()),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    gap=st.sampled_from(["", "NA", "NR", "n/a", ".", "-", "–"]),
    case=st.sampled_from([str, str.upper, str.title]),
    flags=st.sets(
        st.sampled_from(
            [
                "comma",
                "grouped",
                "sep",
                "title",
                "blank",
                "total",
                "note",
                "pad",
                "minus",
                "quote",
                "margin",
            ]
        )
    ),
)
def test_random_dialects(name, separator, encoding, newline, gap, case, flags):
    header, *rows = csv.reader(io.StringIO(hm.datasets.path(name).read_text()))

    def typed(cell):
        if cell in ("", "."):
            return gap
        if cell.isdecimal() and "grouped" in flags:
            cell = f"{int(cell):,}"
        cell = cell.translate(str.maketrans(".,", ",.")) if "comma" in flags else cell
        cell = cell.replace("-", "\u2212") if "minus" in flags and encoding != "cp1252" else cell
        return f" {cell}\u00a0" if "pad" in flags else cell

    table = [list(map(case, header)), *([row[0], *map(typed, row[1:])] for row in rows)]
    table += [["Total", *["99"] * (len(header) - 1)]] * ("total" in flags) + [
        [],
        ["* Données: see page 3"],
    ] * ("note" in flags)
    table[2:2] = [[], [""] * len(header)] * ("blank" in flags)
    table[:0] = [["Table 2, all trials"], []] * ("title" in flags)
    text = io.StringIO(f"sep={separator}{newline}" * ("sep" in flags), newline="")
    text.seek(0, 2)
    options = {
        "delimiter": separator,
        "lineterminator": newline,
        "quoting": csv.QUOTE_ALL if "quote" in flags else csv.QUOTE_MINIMAL,
    }
    csv.writer(text, **options).writerows([""] * ("margin" in flags) + row for row in table)
    clean = hm.datasets.load(name)
    same(read_text(text.getvalue().encode(encoding), measure=clean.measure), clean)


SAMPLES = [path.read_bytes() for path in sorted(FILES.glob("*.?sv"))]


@settings(max_examples=600)
@given(
    st.sampled_from(
        [b"", b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"[{", b"\xff\xfe", *SAMPLES]
    ),
    st.binary(max_size=30) | st.text('",;\n\t 019.-(/e').map(str.encode),
    st.integers(0, 600),
    st.integers(0, 60),
    st.sampled_from([None, "MD", "RR"]),
)
def test_arbitrary_bytes_give_studies_or_a_data_error(start, noise, at, cut, measure):
    try:
        studies = read_text(start[:at] + noise + start[at + cut :], measure=measure)
    except hm.DataError as error:
        assert str(error)
    else:
        assert np.isfinite(studies.effect).all()


@pytest.mark.parametrize(
    "header",
    [
        "studlab,mean.e,sd.e,n.e,mean.c,sd.c,n.c",
        "study,Me,Se,Ne,Mc,Sc,Nc",
        "TRIAL,tmean,tsd,tsample,cmean,csd,csample",
        "Author,Treatment mean (mmHg),Treatment SD,Treatment N,Control mean (mmHg),Control "
        "SD,Control N",
        "study,Mean (intervention group),SD (intervention group),N (intervention group),Mean "
        "placebo,SD placebo,N placebo",
        "Study.ID,Experimental.mean,Experimental.SD,Experimental.N,Control.mean,Control.SD,Control.N",
    ],
)
def test_headers_for_arms(header):
    studies = read_text(f"{header}\nA,5,2,10,3,1,20\n", measure="MD")
    assert (studies.labels, studies.effect[0], studies.variance[0]) == (("A",), 2, approx(0.45))
    assert list(studies.columns.values()) == header.split(",")


@pytest.mark.parametrize(
    ("text", "measure", "effect", "variance"),
    [
        ("TE,seTE\n0.5,0.2", None, 0.5, 0.04),
        ("_ES,_seES\n0.5,0.2", None, 0.5, 0.04),
        ("Effect size,Std. Error\n0.5,0.2", "SMD", 0.5, 0.04),
        ("logOR,SE(logOR)\n0.5,0.2", None, 0.5, 0.04),
        ("HR,SE log HR\n2,0.2", None, np.log(2), 0.04),
        ("cor,n\n0.5,28", None, np.arctanh(0.5), 0.04),
        ("MD (90% CI)\n-1.0 (-1.32897 to -0.67103)", None, -1, 0.04),
        ("Study;Estimate\nA;−1,0 [−1,39199 – −0,60801]", None, -1, 0.04),
        ("Estimate,Lower CI,Upper CI\n2,1.35142,2.95985", "OR", np.log(2), 0.04),
        ("Estimate,SE\n-2,0.2", "OR", -2, 0.04),
        ("study,mean ± SE,n\nA,3 ± 0.2,10", None, 3, 0.04),
        ("study,Treatment,Control\nA,10/20 (50%),5/20", "RD", 0.25, 0.021875),
        ('study,events,total\nA,"1,000","5,000"', None, np.log(0.25), 1 / 800),
        ("study;yi;vi\nA;1.234,5;0,04", None, 1234.5, 0.04),
    ],
)
def test_effects_in_many_forms(text, measure, effect, variance):
    studies = read_text(text, measure=measure, **({"decimal": "."} if "5,000" in text else {}))
    assert (studies.effect[0], studies.variance[0]) == approx((effect, variance), rel=1e-4)


@pytest.mark.parametrize(
    ("text", "measure", "words"),
    [
        ("study,yi,effect,vi\nA,1,2,1", None, "'yi', 'effect' could each be.*--column effect="),
        ("study,ai,bi,ci,di\nA,1,2,3,4", None, "--measure.*OR.*RR.*RD"),
        ("study,mean1,n1,mean2,n2\nA,55 (47),9,3 (2),9", "MD", "row 2.*'mean1'.*SD or an SE"),
        ("study,effect,sd\nA,1,2", None, "sample sizes|is an SD"),
        (
            "study,yi,vi\nA,1,1\nB,1-Feb,1",
            None,
            "'B' .row 3., column 'yi': '1-Feb' is not a number",
        ),
        ("study,yi,vi\nA,1,1\nB,2²,1", None, "not a number"),
        ("study,yi,vi\nA,1,1\nB,5%,1", None, "not a number"),
        ("study;yi;vi\nA;1,234;2", None, "--decimal"),
        ("study,yi,vi\nA,1,1\nB,0,5,1", None, "Row 3 has 4 cells"),
        ('study,yi,vi\n"A,1,1\nB,2,1\n"C",3,1', None, "not closed"),
        ("study,Estimate,SE\nA,1.5,0.2", "OR", "--column natural="),
        ("study,OR,SE\nA,1.5,0.2", None, "--column se="),
        ("study,OR,lower,upper\nA,2,1,4", "RR", "holds OR"),
        ("study,Estimate,lower,upper\nA,2,1,4", None, "ratio"),
        ("study,foo,bar\nA,1,2", None, "Not recognised: 'foo', 'bar'"),
        ("study,group,mean,sd,n\nA,x,1,1,9\nA,y,2,1,9", "MD", "--control"),
        (
            "study,arm,mean,sd,n\nA,x,1,1,9\nA,x,2,1,9\nA,placebo,2,1,9",
            "MD",
            "second treatment arm",
        ),
        ("study,m1,Drug SD,n1,m2,sd2,n2\nA,5,2,9,4,2,9", "MD", "treatment arm's SD.*'Drug SD'"),
        (
            ",,Treatment,,,Control\nStudy,N,SD,Mean,N,SD,Mean\nA,9,2,5,9,2,4",
            "MD",
            "control arm's size",
        ),
        ("study,Mean,SD,N,Mean.1,SD.1,N.1\nA,5,2,9,4,2,9", None, "both arms"),
        ("study,Mean,SD,N\nA,5,2,9", "MD", "both arms, as MD needs.*'Mean' as mean"),
        ("1,2\n3,4", None, "header"),
        ("study,yi,vi\n", None, "no rows"),
    ],
)
def test_an_ambiguous_file_names_the_cause(text, measure, words):
    with pytest.raises(hm.DataError, match=words):
        read_text(text, measure=measure)


def test_options_settle_what_is_ambiguous():
    assert read_text("study;yi;vi\nA;1,234;2", decimal=",").effect[0] == 1.234
    assert read_text("study,yi,effect,vi\nA,1,2,1", columns={"effect": "effect"}).effect[0] == 2
    assert read_text("s,Drug,n\nA,5 (2),4", columns={"mean": "Drug", "sd": "Drug"}).variance[0] == 1
    assert (
        read_text("study,group,mean,sd,n\nA,x,1,1,9\nA,y,3,1,9", measure="MD", control="x").effect[
            0
        ]
        == 2
    )
    assert read_text("study,yi,vi\nИванов,1,1".encode("cp1251"), encoding="cp1251").labels == (
        "Иванов",
    )


def test_a_study_named_na_or_total_stays_a_study():
    studies = read_text("study,yi,vi\nNA,1,1\nTOTAL,2,1\nB,NA,NA\nC,3,1\nOverall (95% CI),2,0.3")
    assert (studies.labels, [row.study for row in studies.excluded]) == (
        ("NA", "TOTAL", "C"),
        ["Overall (95% CI)", "B"],
    )


def test_what_may_have_been_misread_is_noted():
    assert "'Streuung'" in read_text("study,mean,Streuung,n\nA,5,2,9").notes[0]
    mixed = read_text("study,yi,vi\nMüllé Nöö,1,1\nB".encode() + b"\xe9,2,1")
    assert (mixed.labels, "some bytes" in mixed.notes[0]) == (("Müllé Nöö", "B\ufffd"), True)
    with pytest.warns(hm.HetmodelWarning, match="--encoding"):
        assert read_text("study,yi,vi\nИванов,1,1".encode("cp1251")).effect[0] == 1


def test_a_proven_decimal_mark_holds_for_counts_too():
    studies = read_text("study,mean,sd,n\nA,0.5,1,12.345\nB,0.5,1,20")
    assert (studies.n[0], studies.notes) == (12.345, ("A sample size is not a whole number in A.",))
    assert read_text("study;events;n\nA;5;12.345\nB;5;20").n[0] == 12345


def test_long_tables():
    wide = pd.read_csv(hm.datasets.path("normand1999"))
    arms = [
        wide[["study", f"n{i}i", f"m{i}i", f"sd{i}i"]]
        .set_axis(["study", "n", "mean", "sd"], axis=1)
        .assign(arm=arm)
        for i, arm in ((2, "Usual care"), (1, "Stroke unit"))
    ]
    same(hm.Studies.from_frame(pd.concat(arms), measure="MD"), hm.datasets.load("normand1999"))


def test_workbooks(tmp_path):
    path, table = (
        tmp_path / "book.xlsx",
        pd.DataFrame({"study": ["A", "B"], "yi": [1.0, 2.0], "vi": 1.0}),
    )
    with pd.ExcelWriter(path) as book:
        table.to_excel(book, sheet_name="Good", index=False)
        table.assign(yi=[1.0, datetime.date(2020, 1, 2)]).to_excel(
            book, sheet_name="Dated", index=False
        )
    assert hm.read(path, sheet="good").k == hm.read(path, sheet=0).k == 2
    with pytest.raises(hm.DataError, match=r"'Good', 'Dated'.*--sheet"):
        hm.read(path)
    with pytest.raises(hm.DataError, match=r"row 3.*'yi'.*is a date"):
        hm.read(path, sheet="Dated")


def test_revman(command):
    with pytest.raises(
        hm.DataError, match=r"1\.1 \(Tuberculosis\), 1\.2 \(Length of stay\).*--analysis"
    ):
        hm.read(FILES / "revman5.csv")
    found = command.json("fit", FILES / "revman5.csv", "--analysis", "all")["analyses"]
    assert {key: (x["measure"], x["k"]) for key, x in found.items()} == {
        "1.1": ("RR", 13),
        "1.2": ("MD", 9),
    }
    as_r_writes = pd.read_csv(FILES / "revman_web-data-rows.csv").rename(
        columns=lambda c: c.replace(" ", ".").replace("-", ".")
    )
    same(hm.Studies.from_frame(as_r_writes, measure="RR"), hm.datasets.load("bcg"))


REVMAN_5 = "Comparison Number,Outcome Number,Subgroup Number,Name,Data Type,Effect Measure,"
REVMAN_5 += "Total 1,Total 2,O-E,Var,Effect Estimate,SE,CI Start,CI End"
REVMAN_WEB = "Analysis group,Analysis number,Analysis name,Study,GIV Mean,GIV SE,"
REVMAN_WEB += "Experimental cases,Experimental N,Control cases,Control N,"
REVMAN_WEB += "O-E,Variance,Mean,CI start,CI end"


@pytest.mark.parametrize(
    ("header", "rows", "measure"),
    [
        (REVMAN_5, ["0,Death,IV,Hazard Ratio,0,0,,,1.6,,,", "0,A,,,0,0,0,0,2,0.2,1.35,2.96"], None),
        (
            REVMAN_5,
            ["0,Death,IV,Hazard Ratio,0,0,,,0.5,,,", "0,A,,,0,0,0,0,0.693147,0.2,0.301,1.085"],
            None,
        ),
        (
            REVMAN_5,
            ["0,Death,IPD,Hazard Ratio,50,50,,,,,,", "0,A,,,50,50,17.32868,25,2,0.2,1.35,2.96"],
            None,
        ),
        (REVMAN_WEB, ["Death,A,0.693147,0.2,0,0,0,0,0,0,2,1.35,2.96"], "HR"),
        (REVMAN_WEB, ["Death,A,0,0,30,50,20,50,17.32868,25,2,1.35,2.96"], "HR"),
    ],
)
def test_revman_inverse_variance_and_log_rank_data(header, rows, measure):
    studies = read_text("\n".join([header, *(f"1,1,{row}" for row in rows)]), measure=measure)
    assert (studies.measure, studies.labels) == ("HR", ("A",))
    assert (studies.effect[0], studies.variance[0]) == approx((np.log(2), 0.04), rel=3e-3)


def test_revman_subgroups_repeats_and_zeros():
    header = (FILES / "revman5.csv").read_text().splitlines()[0]
    rows = [
        "0,Pain,CON,IV,MD,Random,,,,50,,,,50",
        "1,Young,,,,,,,,30,,,,30",
        "1,A,,,,,0,5,2,10,0,4,2,10",
        "1,B,,,,,0,6,0,20,0,4,0,20",
    ]
    rows += [
        "2,Old,,,,,,,,20,,,,20",
        "2,A,,,,,0,5,2,10,0,4,2,10",
        "2,C,,,,,0,0,1,10,0,3,1,10",
        "2,D,,,,,0,0,0,0,0,0,0,0",
    ]
    studies = read_text("\n".join([header, *(f"1,1,{row}" for row in rows)]))
    assert (studies.labels, studies.effect.tolist(), list(studies.column("Subgroup"))) == (
        ("A", "B", "C"),
        [1, 2, -3],
        ["Young", "Young", "Old"],
    )
    assert studies.variance_source[1] == "missing"
    assert [row.study for row in studies.excluded] == ["Pain", "Young", "Old", "A", "D"]
    rows[1] = "1,Young,,,,,,,,10,,,,10"  # a subtotal without the study that RevMan cannot estimate
    other = read_text("\n".join([header, *(f"1,1,{row}" for row in rows)]))
    assert (other.labels, "'Young', is left out" in other.notes[0]) == (studies.labels, True)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("study,yi,vi\nA,1,1\nA,1,1", "Duplicate rows"),
        ("study,yi,vi\nA,1,1\nA,2,1", "may be dependent"),
        ("study,mean,sd,n\nA,1,10,50\nB,2,11,50\nC,3,9,50\nD,2,1.4,50", "SD of D looks like an SE"),
        ("study,SMD,se\nA,7,1", "SMD above 5"),
        ("study,RR,lower,upper\nA,2,0.5,3.5", "far from symmetric"),
    ],
)
def test_likely_slips_warn(text, words):
    with pytest.warns(hm.HetmodelWarning) as caught:
        notes = read_text(text).notes
    assert any(words in str(warning.message) for warning in caught)
    assert any(words in note for note in notes)


def test_the_limits(tmp_path):
    with (path := tmp_path / "large").open("wb") as file:
        file.truncate(101_000_000)
    with pytest.raises(hm.DataError, match="100 MB"):
        hm.read(path)
    for text, words in (
        ("yi,vi\n" + "1,1\n" * 1_001_000, "1,000,000 rows"),
        ("a," * 5000 + "\n" + "1," * 5000, "2,000 columns"),
    ):
        with pytest.raises(hm.DataError, match=words):
            read_text(text)
    with zipfile.ZipFile(path, "w") as book:
        book.writestr(
            "xl/worksheets/sheet1.xml",
            '<row><c r="A1"><v>1</v></c><c r="ZZ999999" t="n"><v>1</v></c>',
        )
    with pytest.raises(hm.DataError, match="cells, which is the limit"):
        hm.read(path)
    with zipfile.ZipFile(path, "w") as book:
        cell = '<table-cell table:number-columns-repeated="900" office:value-type="float"/>'
        book.writestr("content.xml", f'<table-row table:number-rows-repeated="900000">{cell}')
    with pytest.raises(hm.DataError, match="cells, which is the limit"):
        hm.read(path)


def test_exports_keep_text_as_text_and_read_back(tmp_path):
    studies = hm.Studies(
        [-1.5, 2, 3, 4], [1, 2, 3, 4], labels=["=1+1", "-x", "@a|b_c", "Müller & <i>"]
    )
    for ending in ("csv", "json"):
        hm.export(studies, tmp_path / f"out.{ending}")
        same(hm.read(tmp_path / f"out.{ending}"), studies)
    assert "\n'=1+1,-1.5," in (tmp_path / "out.csv").read_text(encoding="utf-8")
    assert r"@a\|b\_c" in hm.to_markdown(studies)
    assert r"Müller \& \textless{}i\textgreater{}" in hm.to_latex(studies)


def test_output_is_atomic_and_never_the_input(tmp_path, monkeypatch):
    (source := tmp_path / "in.csv").write_text("yi,vi\n1,1\n2,1\n")
    (tmp_path / "link.csv").symlink_to(source)
    fit = hm.fit(hm.read(source))
    for name in ("in.csv", "link.csv"):
        with pytest.raises(hm.DataError, match="is the input"):
            hm.export(fit, tmp_path / name)
    (old := tmp_path / "old.csv").write_text("kept")

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(hm.DataError, match="No space"):
        hm.export(fit, old)
    assert (old.read_text(), len(list(tmp_path.iterdir()))) == ("kept", 3)


def test_a_total_at_the_left_is_found_beside_another_column_of_labels():
    found = read_text("year,study,yi,vi\n2001,A,1,1\n2002,B,2,1\n2003,C,3,1\nTotal,,2,0.3")
    assert (found.labels, [x.study for x in found.excluded]) == (
        ("A", "B", "C"),
        ["Total"],
    )
    assert read_text("arm type,study,yi,vi\nSingle,A,1,1\nSingle,B,2,1\nCombined,C,3,1").k == 3
