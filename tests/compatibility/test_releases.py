"""Both promises, against each released tree, which is taken from git history."""

import io
import os
import pickle
import re
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

import itrmodels
from itrmodels.storage import pickles
from tests.compatibility import scenarios

RELEASES = {"0.1.0": "aeec38a"}
pytestmark = [
    pytest.mark.xdist_group("releases"),
    # One lasso refit stops just short of its tolerance, as it did in the release.
    pytest.mark.filterwarnings("ignore:1 of 20 refits did not converge"),
]


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    """A folder with the released tree, and what it saved."""
    folder, commit = tmp_path_factory.mktemp("release"), RELEASES[request.param]
    try:
        archive = subprocess.check_output(["git", "archive", commit], cwd=Path(__file__).parents[2])
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"commit {commit} is not in this checkout's git history")
    with tarfile.open(fileobj=io.BytesIO(archive)) as tree:
        tree.extraction_filter = getattr(tarfile, "data_filter", None)
        tree.extractall(folder)
    command = [sys.executable, scenarios.__file__, folder]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(folder)})
    assert printed.decode().strip() == request.param
    return folder


def load(folder, name):
    return pickle.loads((folder / f"{name}.pkl").read_bytes())


@pytest.mark.filterwarnings("ignore::itrmodels.MissingDataWarning")
def test_the_released_manuals_examples_run(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ran = 0
    for page in [release / "README.md", *release.glob("docs/*.md")]:
        namespace = {}
        for example in re.findall(r"(?s)```python\n(.*?)```", page.read_text(encoding="utf-8")):
            exec(example, namespace)
            ran += 1
    assert ran >= 15


@pytest.mark.parametrize("name", ["linear", "rbf"])
def test_released_rule_files_decide_as_they_did(release, name):
    found = itrmodels.load_rule(release / f"{name}.json").decision_function(scenarios.frame(1))
    expected = load(release, "numbers")[name, "default"]["decisions"][:, 0]
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_released_pickles_open_whole(release):
    expected = load(release, "numbers")
    for (name, preset), kept in load(release, "objects").items():
        for key, values in scenarios.numbers(name, kept).items():
            np.testing.assert_allclose(values, expected[name, preset][key], 1e-9, err_msg=key)
        results = kept["results"]
        assert "itrmodels 0.1.0" in str(results.summary())
        assert all("Value" in str(kept[key]) for key in kept if key != "results")
        assert np.isfinite(results.evaluate(rng=1, n_boot=20).table.estimate).all()
        assert results.model.fit().converged and results.bootstrap(2).n_failed == 0
        assert pickle.loads(pickle.dumps(results)).value.equals(results.value)


def test_the_paper_preset_gives_the_released_numbers(release):
    expected = load(release, "numbers")
    for (name, preset), kept in scenarios.run(["paper"]).items():
        for key, values in scenarios.numbers(name, kept).items():
            np.testing.assert_allclose(values, expected[name, preset][key], 1e-9, err_msg=key)


def test_a_pickle_from_a_later_format_is_refused(fitted, monkeypatch):
    monkeypatch.setattr(pickles, "VERSION", 99)
    later = pickle.dumps(fitted.rules["s1"])
    monkeypatch.undo()
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        pickle.loads(later)
