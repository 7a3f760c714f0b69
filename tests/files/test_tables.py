"""Time axes, size limits and arbitrary input."""

import contextlib
import datetime
import zipfile

import hypothesis
import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import strategies as st

import jaxirl
from jaxirl._base import expressions, limits
from jaxirl._cli.main import execute
from jaxirl._cli.options import parse_sweeps, parse_value
from jaxirl._study.cell import make_cell


def read(tmp_path, text, **options):
    (tmp_path / "table.csv").write_text(text, "utf-8")
    return jaxirl.inspect(tmp_path / "table.csv", **options).to_dict()


@pytest.mark.parametrize(
    ("heading", "seconds"),
    [
        ("time [ns],v", 1e-9),
        ("Time (µs),v", 1e-6),
        ("t_usec,v", 1e-6),
        ("Time/msec,v", 1e-3),
        ("time in minutes,v", 60),
        ("ElapsedHours,v", 3600),
        ("time,v\nms,V", 1e-3),
        ("time,v\n(hours),(degC)", 3600),
        ("time,v", 1),
    ],
)
def test_time_units(tmp_path, heading, seconds):
    found = read(tmp_path, f"{heading}\n0,1\n10,3\n20,2\n")
    assert found["time"] == pytest.approx([0, 10 * seconds, 20 * seconds], rel=1e-12)
    assert any("is read as" in note and "because" in note for note in found["notes"])


@pytest.mark.parametrize(
    ("text", "span"),
    [
        ("stamp,v\n1700000000000000000,1\n1700000000000001001,3\n1700000000000002002,2\n", 2002e-9),
        ("Date,v\n45000.25,1\n45000.5,3\n45001,2\n", 64800),
        ("when,v\n12/01/2024 23:00,1\n12/01/2024 23:30,3\n13/01/2024 00:30,2\n", 5400),
        ("when,v\n01/12/2024 23:00,1\n01/12/2024 23:30,3\n01/13/2024 00:30,2\n", 5400),
        ("X,CH1,Start,Increment,\nSequence,Volt,-1e-2,5e-3\n0,1,\n1,3,\n2,2,\n", 0.01),
    ],
)
def test_clocks_and_counters(tmp_path, text, span):
    found = read(tmp_path, text)
    assert np.ptp(found["time"]) == pytest.approx(span, rel=1e-9) and found["values"] == [[1], [3], [2]]


def test_what_is_open_is_asked_for(tmp_path):
    dates = "when,v\n01/02/2024,1\n02/02/2024,3\n"
    with pytest.raises(jaxirl.InputError, match="day-first or month-first"):
        read(tmp_path, dates)
    assert read(tmp_path, dates, date_order="day-first")["time"] == [0, 86400]
    with pytest.raises(jaxirl.InputError, match="time_unit"):
        read(tmp_path, "time (samples),v\n0,1\n1,3\n")
    assert read(tmp_path, "time (samples),v\n0,1\n1,3\n", time_unit="10 ms")["time"] == [0, 0.01]


@pytest.mark.parametrize("row", ["0,oops", "zero,1", "0,"])
def test_a_bad_first_row_is_reported(tmp_path, row):
    with pytest.raises(jaxirl.InputError, match="line 2"):
        read(tmp_path, f"time,v\n{row}\n1,3\n2,2\n3,5\n")


def test_a_bad_last_row_under_dates_is_reported(tmp_path):
    with pytest.raises(jaxirl.InputError, match="line 4"):
        read(tmp_path, "when,v\n2024-01-12 23:00,1\n2024-01-12 23:30,3\n2024-01-13 00:30,(2)\n")


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the rig"])
    sheet = book.create_sheet("log")
    sheet.append(["when", "level"])
    for minute, level in enumerate((1.5, 3, 2)):
        sheet.append([datetime.datetime(2024, 1, 2, 10, minute), level])
    book.save(tmp_path / "log.xlsx")
    found = jaxirl.inspect(tmp_path / "log.xlsx").to_dict()
    assert (found["time"], found["values"]) == ([0, 60, 120], [[1.5], [3], [2]])


def test_files_that_the_first_release_misread(shared):
    def facts(name, **options):
        return jaxirl.inspect(shared / "misread" / name, **options).to_dict()

    spans = {"unit-row-ms.csv": 0.03, "heading-ns.csv": 3e-7, "heading-msec.csv": 0.03, "day-first.csv": 5400}
    for name, span in (spans | {"index-and-increment.csv": 0.03, "sheet.xlsx": 3}).items():
        assert (len(facts(name)["time"]), np.ptp(facts(name)["time"])) == (4, pytest.approx(span)), name
    with pytest.raises(jaxirl.InputError, match="days"):
        facts("excel-serial.csv")
    assert np.ptp(facts("excel-serial.csv", time_unit="days")["time"]) == 64800
    np.testing.assert_allclose(facts("descriptor.mat")["poles"], [[-20, 0], [-0.1, 0]])
    for name in ("tsam.mat", "struct-with-ts.mat"):
        assert facts(name)["dt"] == 0.1 and facts(name)["stable"]
    assert np.shape(facts("row-b.mat")["B"]) == (2, 1)


def test_depth_and_expanded_size_are_limited(tmp_path, capsys, monkeypatch):
    for parts in (900, 40_000):
        (tmp_path / f"{parts}.toml").write_text(".".join(["a"] * parts) + " = 1")
    (tmp_path / "deep.json").write_text('{"A": ' + "[" * 5000 + "]" * 5000 + "}")
    monkeypatch.setattr(limits, "EXPANDED_BYTES", 10**6)
    scipy.io.savemat(tmp_path / "log.mat", {"sys": {"A": -1, "B": 1, "log": np.zeros(10**6)}}, do_compression=True)
    with zipfile.ZipFile(tmp_path / "large.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(2 * 10**6))
    for path in tmp_path.iterdir():
        assert execute(["inspect", str(path)]) == 2 and "over the limit" in capsys.readouterr().err, path


def test_sobol_counts_only_what_is_uncertain():
    plant = (-np.eye(200), np.ones((200, 1)), np.eye(1, 200))
    uncertainty = {"sampling": "sobol", "parameters": {"A[0,0]": {"relative": 0.5}}}
    scenario = jaxirl.Scenario(plant=plant, model=([[-1]], [[1]], [[1]]), law="lqg", uncertainty=uncertainty)
    drawn = make_cell(scenario._specification, 16).sampler.draw(0, 16)["A"][:, 0, 0]
    assert sorted(np.floor(16 * (drawn + 1.5))) == list(range(16))


PIECES = [*'0123456789,;.:/-+eE \t\n\n\n"#[]{}=()^*', "time", "ms", "A", "B", "k", "sqrt", "2024-01-02", "nan", "1e999"]
TEXT = st.one_of(st.text(), st.lists(st.sampled_from(PIECES), max_size=60).map("".join))
STARTS = st.sampled_from([b"", b"PK\x03\x04", b"MATLAB 5.0".ljust(124) + b"\0\1IM", b"\x89HDF", b"t,v\n0,1\n1,2\n"])


@hypothesis.settings(max_examples=300)
@hypothesis.given(STARTS, st.one_of(st.binary(), TEXT.map(str.encode)), st.sampled_from(["csv", "toml", "json", "mat"]))
def test_any_file_gives_a_result_or_an_input_error(tmp_path_factory, start, content, suffix):
    path = tmp_path_factory.getbasetemp() / f"arbitrary.{suffix}"
    path.write_bytes(start + content)
    with contextlib.suppress(jaxirl.InputError):
        assert jaxirl.inspect(path).to_dict()["kind"] in ("table", "plant")


@hypothesis.settings(max_examples=500)
@hypothesis.given(TEXT)
def test_any_text_gives_a_value_or_an_input_error(text):
    values = {"k": np.array(2.0), "A": np.ones(2)}
    with contextlib.suppress(jaxirl.InputError):
        assert np.isfinite(expressions.Formula.checked("plant.A", [text], values)(values)).all()
    with contextlib.suppress(jaxirl.InputError):
        parse_value(text)
        assert list(parse_sweeps([f"sigma={text}"])) == ["sigma"]
