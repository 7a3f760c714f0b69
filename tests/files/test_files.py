import json

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from oracles import MOTOR

import jaxirl
from jaxirl._base import limits
from jaxirl._files.writing import write_csv

A, B, C = np.array([[-1.0, 2.0], [0.0, -3.0]]), np.array([[0.0], [200.0]]), np.array([[1.0, 0.0]])
TIME, VALUES = [0, 0.5, 2, 2.25], [[1.5], [-20], [1234.5], [0]]
CLEAN = "time,speed\n0,1.5\n0.5,-20\n2,1234.5\n2.25,0\n"


def read(tmp_path, content, name="table.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return jaxirl.inspect(tmp_path / name, **options).to_dict()


def test_users_files(shared):
    for name, expected in json.loads((shared / "user-files/expected.json").read_text()).items():
        if expected == "refuse":
            with pytest.raises(jaxirl.InputError, match="ssdata" if name == "linsys.mat" else "a2x2"):
                jaxirl.inspect(shared / "user-files" / name)
            continue
        found = jaxirl.inspect(shared / "user-files" / name).to_dict()
        if found["kind"] == "plant":
            measured = {f"{key}_shape": list(np.shape(found[key])) for key in "ABC"} | {
                "A_sum": pytest.approx(np.sum(found["A"]))
            }
        else:
            (column,) = found["value_columns"]
            measured = {"rows": len(found["time"]), "first_time": found["time"][0], "last_time": found["time"][-1]}
            measured |= {"time_column_index": found["time_column"], "value_column_index": column}
            measured |= {"value_column": found["columns"][column], "value_sum": pytest.approx(np.sum(found["values"]))}
        assert expected == {"kind": found["kind"], **measured}, name


def test_cruise_control_follows_the_wltp_cycle(shared):
    run = jaxirl.run(plant=shared / "plants/ctms_cruise_control.json", reference=shared / "user-files/WLTP.csv")
    assert run.tracks and run.data.time[-1] > 1476 and "'Velocity (mps)'" in repr(run)


TABLES = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "legacy code page": CLEAN.replace("speed", "vitesse °").encode("cp1252"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "title and blank rows": "My cycle,\n\n" + CLEAN.replace("\n", "\n,\n"),
    "units row": CLEAN.replace("speed\n", "speed\ns,m/s\n"),
    "footer": CLEAN + "Total,1216\n",
    "decimal commas": "sep=;\n" + CLEAN.replace(",", "; ").replace(".", ","),
    "spaces and decimal commas": CLEAN.replace(",", "  ").replace(".", ","),
    "no header": CLEAN.split("\n", 1)[1],
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "row index": pd.DataFrame({"t": TIME, "v": np.ravel(VALUES), "flag": 0, "note": "ok"}).to_csv(),
    "milliseconds": "time (ms),v\n0,1.5\n500,-20\n2000,1234.5\n2250,0",
    "clock": "when,v\n" + "".join(f"2020-01-01 10:00:{t:05.2f},{v[0]}\n" for t, v in zip(TIME, VALUES, strict=True)),
}


@pytest.mark.parametrize("form", TABLES)
def test_tables_as_people_save_them(tmp_path, form):
    found = read(tmp_path, TABLES[form])
    assert (found["time"], found["values"]) == (TIME, VALUES)


@given(st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=6), st.sampled_from(",;\t| "), st.booleans())
def test_any_numbers_survive(tmp_path_factory, values, delimiter, header):
    text = f"t{delimiter}v\n" * header + "".join(f"{k + 0.5}{delimiter}{value!r}\n" for k, value in enumerate(values))
    assert read(tmp_path_factory.mktemp("table"), text)["values"] == [[value] for value in values]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-20", ""), "line 3: 'speed'"),
        (CLEAN.replace("2.25,0", "2.25,n/a"), "line 5: 'speed'"),
        (CLEAN.replace("0,1.5", "NaN,1.5"), "line 2: 'time'"),
        (CLEAN.replace("0.5,", "#N/A,"), "line 3: 'time'"),
        (CLEAN.replace("0.5", "7"), "line 4: the time.*backwards"),
        ("t;v\n0;1,234\n1;2,500\n", "reference.decimal"),
        ("t,v\n0,5,1,5\n1,5,2,5\n", "semicolons"),
        ("a,b\n3,1\n1,2\n2,0\n", "reference.time_column.*'a'.*'b'"),
        (b"PK\x03\x04sheet", "CSV"),
        ("", "empty"),
    ],
)
def test_doubtful_tables_are_explained(tmp_path, content, message):
    with pytest.raises(jaxirl.InputError, match=message):
        read(tmp_path, content)


def test_choosing_columns(tmp_path):
    text = "t,left,right\n0,1,5\n1,3,2\n9,2,8\n"
    assert read(tmp_path, text, columns=["Right"])["values"] == [[5], [2], [8]]
    with pytest.raises(jaxirl.InputError, match="'left', 'right'.*reference.columns"):
        jaxirl.run(plant=MOTOR, reference=tmp_path / "table.csv")
    assert read(tmp_path, "t;v\n0;1,234\n1;2,500\n", decimal=",")["values"] == [[1.234], [2.5]]


def save_v73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, matrix in {"A": A, "B": B, "C": C}.items():
            file.create_dataset(name, data=matrix.T).attrs["MATLAB_class"] = np.bytes_("double")


PLANTS = {
    "workspace.mat": lambda p: scipy.io.savemat(
        p, {"A": A, "B": B.astype("uint8"), "C": C, "c": 3.0, "D": 0, "dt": 0.1, "t": np.arange(9)}
    ),
    "sparse.mat": lambda p: scipy.io.savemat(p, {"A": scipy.sparse.csc_array(A), "B": B, "C": C}),
    "struct.mat": lambda p: scipy.io.savemat(p, {"sys": {"a": A, "b": B, "c": C, "d": 0, "Ts": 0}}),
    "v73.mat": save_v73,
    "endian.npz": lambda p: np.savez(p, A=A.astype(">f8"), B=B.ravel().astype(">i4"), C=C.ravel()),
    "plain.json": lambda p: p.write_text(
        json.dumps({"A": A.tolist(), "B": B.tolist(), "C": C.tolist(), "D": None, "more": {}}), "utf-16"
    ),
    "plain.toml": lambda p: p.write_text(f"[plant]\nA = {A.tolist()}\nB = [0, 200]\nC = [1, 0]", "utf-8-sig"),
}


@pytest.mark.parametrize("name", PLANTS)
def test_plants_as_people_save_them(tmp_path, name):
    PLANTS[name](tmp_path / name)
    found = jaxirl.inspect(tmp_path / name).to_dict()
    assert [found[key] for key in ("A", "B", "C", "D", "dt")] == [A.tolist(), B.tolist(), C.tolist(), [[0]], None]


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a user's file was unpickled",)


def test_pickles_damage_and_oversize_are_refused(tmp_path, monkeypatch):
    np.savez(tmp_path / "pickled.npz", A=np.array([Trap()]), B=B)
    np.savez_compressed(tmp_path / "large.npz", A=np.zeros((600, 600)), B=B)
    scipy.io.savemat(tmp_path / "complex.mat", {"A": 1j * A, "B": B})
    (tmp_path / "cut.mat").write_bytes((tmp_path / "complex.mat").read_bytes()[:150])
    for name, message in {
        "pickled.npz": "never loaded",
        "large.npz": "over the limit",
        "complex.mat": "real",
        "cut.mat": "Save it again",
    }.items():
        with pytest.raises(jaxirl.InputError, match=message):
            jaxirl.inspect(tmp_path / name)
    monkeypatch.setattr(limits, "FILE_BYTES", 10)
    with pytest.raises(jaxirl.InputError, match="size in bytes"):
        read(tmp_path, CLEAN)


def test_a_saved_scenario_stands_on_its_own(tmp_path):
    (tmp_path / "cycle.csv").write_text(CLEAN)
    PLANTS["plain.json"](tmp_path / "motor.json")
    (tmp_path / "first.toml").write_text('[plant]\nfile = "motor.json"\n[reference]\nfile = "cycle.csv"\n')
    scenario = jaxirl.Scenario(tmp_path / "first.toml")
    scenario.save(tmp_path / "elsewhere/second.toml")
    assert jaxirl.Scenario(tmp_path / "elsewhere/second.toml").to_dict() == {"format": 1} | scenario.to_dict()
    assert scenario.to_dict()["reference"]["values"] == VALUES


def test_users_text_stays_text(tmp_path):
    (tmp_path / "table.csv").write_text(CLEAN.replace("speed", "\x1b[31m<b>speed"))
    found = jaxirl.inspect(tmp_path / "table.csv")
    assert "\x1b" not in repr(found) and "<b>" not in found._repr_html_()
    write_csv(tmp_path / "out.csv", pd.DataFrame({"=name": ["=1+1"], "number": [-1.0]}))
    assert (tmp_path / "out.csv").read_text().split() == ["index,'=name,number", "0,'=1+1,-1.0"]
    jaxirl.study(runs=2, sweep={"plant.name": [r"$\nonsense$", "b"]}, progress=False).save(tmp_path, "svg")
    assert r"$\nonsense$" in (tmp_path / "shares.svg").read_text()
