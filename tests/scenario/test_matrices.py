"""Matrices from files, and plants in continuous time."""

import pathlib
import pickle

import numpy as np
import pytest
from scipy import io, sparse

from fusionbed import InputError, load

A, Q = np.array([[0.9, 0.125], [-0.25, 0.8]]), np.array([[0.5, 0.1], [0.1, 0.3]])
BASE = {"plant": {"A": A, "Q": Q}, "sensors": [{"id": "s", "C": [1, 0], "R": 1}]}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def text_file(name, text, encoding="utf-8"):
    pathlib.Path(name).write_bytes(text.encode(encoding))


SAVERS = {
    "m.mat": lambda: io.savemat("m.mat", {"A": A, "Q": Q}),
    "m.mat:Ad": lambda: io.savemat("m.mat", {"Ad": sparse.csc_matrix(A), "A": Q}, do_compression=True),
    "M.MAT": lambda: io.savemat("M.MAT", {"anything": A}, appendmat=False, format="4"),
    "m.npz": lambda: np.savez_compressed("m.npz", A=np.asfortranarray(A), Q=Q),
    "m.npy": lambda: np.save("m.npy", A),
    "m.csv": lambda: np.savetxt("m.csv", A, delimiter=",", header="the plant"),
    "m.txt": lambda: text_file("m.txt", "   9.0e-01   1.25e-01\n  -2.5e-01   8.0e-01\n"),
    "excel.csv": lambda: text_file("excel.csv", "0,9;0,125\r\n-0,25;0,8\r\n;\r\n", "utf-16"),
}


@pytest.mark.parametrize("reference", SAVERS)
def test_a_matrix_from_a_file_is_the_same_scenario(reference):
    SAVERS[reference]()
    scenario = load(BASE, {"plant.A": reference})
    assert scenario.as_dict() == load(BASE).as_dict()


def test_a_matlab_workspace_with_one_c_for_all_sensors(tmp_path):
    (tmp_path / "models").mkdir()
    workspace = {"A": A, "Q": Q, "x0": [[1], [2]], "C": [[1, 0], [0, 1], [1, 1]], "R": np.diag([1, 2, 3])}
    io.savemat("models/m.mat", workspace)
    sensors = "".join(
        f'[[sensors]]\nid="{name}"\nC={{file="m.mat", rows={rows}}}\nR={{file="m.mat", rows={rows}}}\n'
        for name, rows in (("a", "[1, 3]"), ("b", "2"))
    )
    text_file("models/s.toml", '[plant]\nA="m.mat"\nQ="m.mat"\nx0="m.mat"\n' + sensors)
    scenario = load("models/s.toml")
    assert scenario.plant.x0 == (1, 2)
    assert [(s.C, s.R) for s in scenario.sensors] == [
        (((1, 0), (1, 1)), ((1, 0), (0, 3))),
        (((0, 1),), ((2,),)),
    ]


class Tripwire:
    def __reduce__(self):
        return pathlib.Path.touch, (pathlib.Path("ran"),)


@pytest.mark.parametrize("name", ["m.npz", "m.npy", "pickle.npy", "pickle.npz", "pickle.mat"])
def test_loading_never_runs_code(name):
    np.savez("m.npz", A=np.array([Tripwire()]))
    np.save("m.npy", np.array([Tripwire()]))
    if name.startswith("pickle"):
        pathlib.Path(name).write_bytes(pickle.dumps(Tripwire()))
    with pytest.raises(InputError, match=rf"plant\.A: {name}"):
        load(BASE, {"plant.A": name})
    assert not pathlib.Path("ran").exists()


@pytest.mark.parametrize(
    ("key", "reference", "cause"),
    [
        ("plant.A", "gone.mat", r"plant\.A: gone\.mat is not a file"),
        ("plant.A", "m.mat", "has no variable 'A'; give name, one of: sys, wave"),
        ("plant.Q", "a.npz", "has no variable 'Q'"),
        ("plant.A", "m.mat:sys", "struct; save plain matrices"),
        ("plant.A", "m.mat:wave", "not a matrix of real numbers"),
        ("plant.A", "m.mat:holes", r"plant\.A must hold finite numbers"),
        ("plant.A", "m.mat:huge", "the limit is"),
        ("plant.A", "new.mat", "-v7"),
        ("plant.A", "named.csv", "numbers alone, but line 1"),
        ("plant.A", "ragged.csv", "1 number.* on line 2"),
        ("plant.A", "thousands.csv", "may mark thousands"),
        ("plant.A", {"file": "a.npz", "nmae": "A"}, r"plant\.A.*nmae is not a known key"),
        ("sensors.s.C", {"file": "a.npz", "name": "A", "rows": 3}, "has no rows"),
        ("sensors.s.R", {"file": "m.mat", "rows": 1}, r"give it as noise\.R"),
    ],
)
def test_refusals(key, reference, cause):
    huge = sparse.csc_matrix((5000, 5000))
    io.savemat("m.mat", {"sys": {"A": A}, "wave": A * 1j, "holes": A * np.nan, "huge": huge, "R": Q})
    np.savez("a.npz", A=Q)
    text_file("new.mat", "MATLAB 7.3 MAT-file")
    text_file("named.csv", "x,y\n1,0\n0,1\n")
    text_file("ragged.csv", "1,0\n1\n")
    text_file("thousands.csv", "1,250;0\n0;1\n")
    with pytest.raises(InputError, match=cause):
        load(BASE, {key: reference})


def continuous(A, Q, period, **more):
    sensors = [{"id": "s", "C": np.ones(len(np.atleast_2d(A))), "R": 1}]
    return load({"plant": {"A": A, "Q": Q, "continuous": True, "period": period}, "sensors": sensors}, more)


def test_double_integrator_has_the_textbook_noise():
    T, q = 2.5, 3.0
    plant = continuous([[0, 1], [0, 0]], [[0, 0], [0, q]], T).system.plant
    np.testing.assert_allclose(plant.A, [[1, T], [0, 1]], atol=1e-14)
    np.testing.assert_allclose(plant.Q, q * np.array([[T**3 / 3, T**2 / 2], [T**2 / 2, T]]), rtol=1e-12)


@pytest.mark.parametrize(("a", "T"), [(-0.5, 0.1), (0.3, 2.0), (-1e4, 60.0), (-1e-9, 1.0)])
def test_scalar_plant_in_closed_form_however_stiff(a, T):
    plant = continuous(a, 2.0, T).system.plant
    assert plant.A.item() == pytest.approx(np.exp(a * T), rel=1e-10)
    assert plant.Q.item() == pytest.approx(2.0 * np.expm1(2 * a * T) / (2 * a), rel=1e-10)


def test_sampled_noise_solves_its_lyapunov_equation():
    random = np.random.default_rng(0)
    F, G = random.normal(size=(5, 5)) - 2 * np.eye(5), random.normal(size=(5, 2))
    plant = continuous(F, G @ G.T, 0.7).system.plant
    np.testing.assert_allclose(
        F @ plant.Q + plant.Q @ F.T, plant.A @ G @ G.T @ plant.A.T - G @ G.T, atol=1e-11
    )


def test_overrides_change_the_continuous_plant_and_as_dict_holds_the_sampled_one():
    scenario = continuous(-1.0, 1.0, 0.1)
    assert load(scenario, {"plant.period": 0.5}) == continuous(-1.0, 1.0, 0.5)
    assert load(load(scenario, seed=1), {"plant.A": -2.0}) == continuous(-2.0, 1.0, 0.1)
    assert set(scenario.as_dict()["plant"]) == {"A", "Q"}
    assert load(scenario.as_dict()).fingerprint() == scenario.fingerprint()


def test_a_log_takes_the_plants_period():
    log = {"readings.file": "log.csv", "readings.time": "t", "sensors.s.column": "a"}
    assert load(continuous(-1.0, 1.0, 5.0, **log), {"plant.period": 9.0}).readings.period == 9
    with pytest.raises(InputError, match=r"readings\.period is 2, but plant\.period is 5"):
        continuous(-1.0, 1.0, 5.0, **log, **{"readings.period": 2})


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"plant.period": 0.1}, "add continuous = true"),
        ({"plant.continuous": True}, r"plant\.period is missing"),
        ({"plant.continuous": True, "plant.period": 0}, r"plant\.period must be greater than 0"),
        ({"plant.continuous": True, "plant.period": 1e4}, r"plant\.period is 10000"),
        ({"plant.continuous": True, "plant.period": 1, "plant.Q": [0.1, 0.2]}, r"plant\.Q is 1x2"),
    ],
)
def test_continuous_refusals(overrides, cause):
    with pytest.raises(InputError, match=cause):
        load(BASE, overrides)
