"""Notes are known by their codes: their words can change, and nothing else does."""

import ast
import copy
import html
import json
import pickle
import re
import string
import warnings
from pathlib import Path

import pytest
from conftest import DATA, read_text

import hetmodel as hm
from hetmodel.notes import Note
from hetmodel.output.tables import captions

COUNTS = """study,events1,n1,events2,n2,site,outcome
A,0,40,3,41,x,death
B (low),5,60,9,58,x,death
B (high),2,55,9,58,x,death
C,11,90,14,92,y,death
D,11,90,14,92,y,death
E,0,30,0,30,y,death
F,4,25,1,24,y,death
G,3,25,1,24,y,stroke
"""
MEANS = """study,mean1,sd1,n1,mean2,sd2,n2,median1,q1_1,q3_1,paper
A,5.1,1,40,4,1.1,41,,,,p
B,6,9,60,5.2,8,58,,,,p
C,7,,30,4.1,,30,,,,q
D,,,45,5,2,44,6,4,7,r
E,4.4,2,25,4.6,2.2,24,,,,s
"""
OUTCOMES = "study,yi,vi,outcome\nA,1,1,x\nA,2,1,y\nB,3,2,x\nB,1,1,y\n"
PAIRS = "study,mean pre,sd pre,mean post,sd post,n\nA,5,2,6,2,20\nB,4,1,6,1.5,30\n"

_LATIN = string.ascii_lowercase + string.ascii_uppercase
_OTHER = "".join(chr(start + at) for start in (0x430, 0x410) for at in range(26))


def outputs(folder, command):
    """Everything that code could make differently because of a note."""
    counts = read_text(COUNTS, measure="RR", where={"outcome": "death"})
    whole = read_text(MEANS, measure="MD", exclude={"study": "C"}, cluster="paper")
    fits = [
        hm.fit(counts),
        hm.fit(counts, "MH"),
        hm.fit(counts.combine_arms()),
        hm.fit(counts.subset([1])),
        hm.fit(read_text(MEANS, measure="MD")),
        hm.fit(whole),
        hm.fit(whole, "REML"),
        hm.fit(read_text(PAIRS, measure="MC", correlation=0.5)),
        hm.fit(counts, "MH", like="metafor"),  # whose sums do not use the 0.5
        hm.fit(counts, hm.Bayesian(engine="exact")),
    ]
    fits[-1].save(folder / "saved.nc")
    fits.append(hm.load(folder / "saved.nc"))
    for fit in fits:
        yield from (str(fit), fit.summary(all=True), fit.methods_text(), "\n".join(captions(fit)))
        yield json.dumps(fit.to_dict(), ensure_ascii=False)
    for fit in (fits[1], fits[6]):
        yield "\n".join(text.get_text() for text in hm.plots.forest(fit).texts)
    yield str(hm.subgroups(fits[0], "site", tau2="shared"))
    yield str(hm.trim_and_fill(fits[1]))
    yield str(hm.prior_sensitivity(fits[-1], ["half-normal(1)"]))
    hm.write_report(hm.REML().regress(counts, "site"), folder / "report.html")
    yield html.unescape(re.sub("<img[^>]*>", "", (folder / "report.html").read_text("utf-8")))
    for name, text in (("outcomes.csv", OUTCOMES), ("counts.csv", COUNTS)):
        (folder / name).write_text(text)
    yield command("fit", folder / "outcomes.csv", "--analysis", "all")
    options = ("--measure", "OR", "--analysis", "all", "--combine-arms")
    yield command("fit", folder / "counts.csv", *options)


@pytest.mark.filterwarnings("ignore")
def test_rewording_every_note_changes_nothing_else(tmp_path, command, monkeypatch):
    before = list(outputs(tmp_path, command))
    make, codes = Note.__new__, set()

    def reworded(kind, code, text, *arguments, **details):
        codes.add(code)
        text = text.translate(str.maketrans(_LATIN, _OTHER))
        return make(kind, code, text, *arguments, **details)

    monkeypatch.setattr(Note, "__new__", reworded)
    after = list(outputs(tmp_path, command))
    assert len(codes) > 25
    assert sum(one != two for one, two in zip(before, after, strict=True)) > 35
    assert [text.translate(str.maketrans(_OTHER, _LATIN)) for text in after] == before


def test_each_code_that_the_source_asks_for_is_one_that_it_gives():
    given, asked = set(), set()
    for path in Path(hm.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            texts = [x.value for x in ast.walk(node) if isinstance(x, ast.Constant)]
            texts = [x for x in texts if isinstance(x, str)]
            called = ast.unparse(node.func).rpartition(".")[2] if isinstance(node, ast.Call) else ""
            if called in ("Note", "caution", "note"):
                given.add(getattr(node.args[0], "value", None) if node.args else None)
            elif called in ("coded", "says") or (
                isinstance(node, ast.Compare) and ast.unparse(node.left).endswith(".code")
            ):
                asked.update(texts)
    assert len(asked) > 12
    assert asked - given == set()


@pytest.mark.filterwarnings("ignore")
def test_a_duplicated_study_is_a_caution():
    fit = hm.fit(read_text(COUNTS, measure="OR"))
    (note,) = (x for x in fit.notes if x.code == "duplicate-rows")
    assert (note.severity, note.studies) == ("caution", ("D",))
    for text in (str(fit), fit.summary(all=True)):
        cautions = text.partition("\nCautions\n")[2].partition("\n\n")[0]
        assert "D repeats C" in cautions
        assert text.count("D repeats C") == 1

    found = fit.to_dict()
    assert {type(x) for x in found["notes"]} == {str}
    assert found["notes"] == list(fit.notes)
    assert found["note_details"][found["notes"].index(note)] == {
        "code": "duplicate-rows",
        "severity": "caution",
        "studies": ["D"],
        "remedy": [],
    }
    for other in (pickle.loads(pickle.dumps(note)), copy.deepcopy(note)):
        assert (other, vars(other)) == (note, vars(note))


@pytest.mark.parametrize(
    ("code", "text", "options"),
    [
        ("sparse-counts", COUNTS, "--measure RR"),
        ("sparse-counts", COUNTS, "--measure RD"),
        ("sparse-counts", COUNTS, "--measure OR --method Bayesian --engine exact"),
        ("shared-control", COUNTS, "--measure OR"),
        ("events-too-common", COUNTS, "--measure RR --method GLMM"),
        ("control-ignored", COUNTS, "--measure OR --cluster site"),
        ("clusters-ignored", COUNTS, "--measure OR --cluster site --method DL"),
        ("shared-paper", MEANS, "--measure MD --exclude study=C"),
        ("means-without-sds", MEANS, "--measure SMD"),
        ("several-outcomes", OUTCOMES, ""),
        ("looks-unlogged", "TE,seTE\n1.2,.3\n.8,.2\n1.5,.4\n", "--measure OR"),
        ("double-arcsine", "events,n\n32,217154\n1,16557\n0,676\n0,44\n0,29\n", "--measure PFT"),
    ],
)
def test_a_remedy_can_be_run_and_ends_its_note(code, text, options, command, tmp_path):
    (path := tmp_path / "table.csv").write_text(text)
    with warnings.catch_warnings(action="ignore"):
        details = command.json("fit", path, *options.split())["note_details"]
        (remedy,) = (x["remedy"] for x in details if x["code"] == code)
        after = command.json("fit", path, *options.split(), *remedy)["note_details"]
    assert remedy
    assert code not in [x["code"] for x in after]


def test_the_notes_of_an_older_file_get_their_codes():
    found = [hm.load(path) for path in sorted((DATA / "released").rglob("*.nc"))]
    notes = [note for posterior in found for note in posterior.studies.notes]
    assert {x.code for x in notes if x.startswith("0.5 was added")} == {"zero-cell"}


def test_a_models_own_plain_note_is_kept(bcg):
    class Mine(hm.DL):
        def notes_on(self, fit):
            return ["Mind this."]

    assert [(x, x.code) for x in Mine().fit(bcg).notes] == [("Mind this.", "other")]


@pytest.mark.filterwarnings("ignore")
def test_a_caution_follows_its_studies_into_parts_and_exports():
    studies = read_text(COUNTS, measure="OR")
    for which, wanted in (([0, 3, 4], True), ([0, 3, 5], False)):
        part = studies.subset(which)
        for result in (hm.fit(part), hm.leave_one_out(part)):
            assert ("D repeats C" in str(result).partition("\nCautions\n")[2]) is wanted
            assert any(x.startswith("Caution: Duplicate") for x in captions(result)) is wanted
    assert sum("E" in re.findall(r"\w+", x) for x in captions(hm.fit(studies))) == 1


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("second", "remedy"), [("5,60", ()), ("6,60", ("--combine-arms",))])
def test_a_row_that_was_pasted_twice_is_no_second_arm(second, remedy):
    text = f"study,events1,n1,events2,n2\nB,5,60,9,58\nB,{second},9,58\nC,3,40,4,41\n"
    (note,) = (x for x in read_text(text, measure="OR").notes if x.code == "repeated-labels")
    assert note.remedy == remedy


@pytest.mark.filterwarnings("ignore")
def test_an_effect_from_a_discredited_column_is_named():
    text = "study,mean1,sd1,n1,mean2,sd2,n2,yi,vi\nA,5,1,40,4,1,40,-1,\nB,7,1,40,5,1,40,-2,\n"
    studies = read_text(text + "C,,,40,,,40,-1.5,0.05\n", measure="MD")
    assert [x.studies for x in studies.notes if x.code == "effect-in-doubt"] == [("C",)]
