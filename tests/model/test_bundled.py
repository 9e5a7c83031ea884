"""The bundled scenarios."""

import math
import tomllib

import numpy as np
import pytest

from fusionbed import load, simulate
from fusionbed.lab.reproduce.data_center_model import generate
from fusionbed.scenario.loading import bundled


@pytest.mark.parametrize("name", bundled())
def test_bundled_scenario_explains_itself_and_runs(name):
    assert bundled()[name].read_text("utf-8").startswith("# ")
    scenario = load(name, steps=10)
    assert scenario.title
    assert simulate(scenario, runs=2).trace_p > 0


def test_data_center_is_what_its_generator_makes():
    text = bundled()["data-center"].read_text("utf-8")
    assert tomllib.loads(text) == tomllib.loads(generate())
    assert text.startswith("# GENERATED")


def test_data_center_follows_the_papers_recipe():
    system = load("data-center").system
    C, R = system.stacked()
    assert C.shape == (20, 20)
    assert system.plant.spectral_radius < 1
    assert (system.plant.A >= 0).all()
    np.testing.assert_allclose(C.sum(axis=1), 1.0, atol=1e-3)
    for covariance, magnitude in ((system.plant.Q, 0.1), (R, 0.5)):
        assert math.sqrt(2 / math.pi) * np.sqrt(np.diag(covariance)).mean() == pytest.approx(
            magnitude, rel=1e-4
        )
