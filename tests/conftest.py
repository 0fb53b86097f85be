import os

import matplotlib
import pandas as pd
import pytest

from itrmodels import IntLF, datasets
from tests.helpers import FORMULA, two_trials

matplotlib.use("Agg")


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
def actg():
    path = os.environ.get("ITRMODELS_ACTG175")
    if not path:
        pytest.skip("set ITRMODELS_ACTG175 to the ACTG 175 file")
    return pd.read_csv(path)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
