import os
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from matplotlib import pyplot

from svyeff._base import tall

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
if os.environ.get("SVYEFF_STORE_ALL"):  # runs every test on the matrices that large samples get
    tall.MIN_CELLS = 0


def pytest_configure(config):
    # In pyproject.toml this would import svyeff before coverage starts to measure it.
    config.addinivalue_line("filterwarnings", "ignore::svyeff.SvyeffWarning")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def outside():
    """Reads a file of other people's data, which the repository does not hold."""

    def read(name):
        folder = os.environ.get("SVYEFF_VALIDATION_DATA")
        if not folder:
            pytest.skip(f"needs {name}.csv in the folder SVYEFF_VALIDATION_DATA")
        return pd.read_csv(Path(folder) / f"{name}.csv")

    return read


@pytest.fixture(scope="session")
def _drawn():
    rng = np.random.default_rng(7)
    size = 6000
    x, g = rng.normal(size=size), rng.choice(["a", "b", "c"], size)
    population = pd.DataFrame({"x": x, "g": g, "age": rng.integers(18, 80, size)})
    population["y"] = 1 + x + 0.5 * (g == "b") + rng.normal(size=size)
    population["b"] = (rng.random(size) < 1 / (1 + np.exp(-x))).astype(int)
    population["time"] = rng.uniform(1, 3, size)
    population["k"] = rng.poisson(population["time"] * np.exp(0.4 * x))
    population["pos"] = rng.gamma(4, np.exp(0.3 * x) / 4)
    population["h"] = rng.integers(4, size=size)
    population["area"] = rng.integers(12, size=size)
    odds = np.exp(3.3 - 0.35 * population["y"] - 0.3 * population["b"] + rng.normal(0, 0.1, size))
    population["w"] = 1 + odds
    return population[rng.random(size) < 1 / population["w"]].reset_index(drop=True), population


@pytest.fixture
def data(_drawn):
    """An informative Poisson sample of about 450 rows from `population`."""
    return _drawn[0].copy()


@pytest.fixture
def population(_drawn):
    return _drawn[1].copy()


@pytest.fixture(params=[None, 2, 1], ids=lambda setting: f"setting{setting}")
def setting(request):
    return request.param


@pytest.fixture
def known(setting, population):
    """The design's keywords for each setting."""
    return {None: {}, 2: {"N": len(population)}, 1: {"population": population}}[setting]


@pytest.fixture
def people():
    """A clustered sample: 15 strata `h` of 2 PSUs, with 40 rows in each."""
    rng, rows = np.random.default_rng(1), np.arange(1200)
    d = pd.DataFrame({"h": rows // 80, "psu": rows // 40, "w": rng.uniform(5e3, 5e4, 1200)})
    d["age"], d["g"] = rng.integers(20, 80, 1200), rng.choice(list("abcd"), 1200)
    d["y"] = 20 + 0.1 * d["age"] + rng.normal(0, 4, 1200)
    d["b"] = (rng.random(1200) < 1 / (1 + np.exp(2 - 0.04 * d["age"]))).astype(int)
    d["k"] = rng.negative_binomial(2, 0.5, 1200)
    return d


@pytest.fixture
def households():
    """A simulated two-stage sample, for which reference/ holds R's answers."""
    return pd.read_csv(Path(__file__).parent / "reference" / "households.csv")


@pytest.fixture
def outcomes():
    """Another, with a `grade`, counts `yes` and `no`, and a `time` at which some `died`."""
    return pd.read_csv(Path(__file__).parent / "reference" / "outcomes.csv")
