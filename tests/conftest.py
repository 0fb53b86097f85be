import gc

import matplotlib
import pytest

from itrmodels import IntLF, datasets
from tests.benchmarks import real
from tests.helpers import FORMULA, two_trials

matplotlib.use("Agg")
gc.set_threshold(50_000)  # at the usual 700, collecting takes about 5% of the time


@pytest.fixture
def data():
    return two_trials()


@pytest.fixture(scope="session")
def fitted():
    return IntLF.from_formula(FORMULA, two_trials(), "arm").fit()


@pytest.fixture(scope="session")
def depression():
    return datasets.depression_trials()


@pytest.fixture
def read_trial():
    if not real.available():
        pytest.skip("set ITRMODELS_DATA to the folder of real trials")
    return real.read


@pytest.fixture
def actg(read_trial):
    return read_trial("actg175")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
