import ast
import re
import sys
import tomllib
from pathlib import Path

import pytest

import itrmodels
from tests.helpers import run_python

ROOT = Path(itrmodels.__file__).parent
NUMERICAL = ["_arrays", "_regression", "_nuisance", "_cate", "_solver", "_policy"]
STAGES = [*NUMERICAL, "_formula", "_data", "_io", "_scores", "_diagnostics", "_validation"]
STAGES += ["_meta", "_estimands", "_confirmation", "_report", "_options"]
MOST_MODULES = 15  # a reader should be able to name a package's job from its files
SHARED = {"_arguments", "exceptions", "paper", "version"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    for position, stage in enumerate(STAGES):
        for path in (ROOT / stage).rglob("*.py"):
            used = {name.split(".")[1] for name in imports(path) if name.startswith("itrmodels.")}
            assert used <= SHARED | set(STAGES[: position + 1]), path


def test_what_the_package_imports_is_declared():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    declared = {re.split("[>=]", line)[0] for line in project["dependencies"]}
    used = {name.split(".")[0] for path in ROOT.rglob("*.py") for name in imports(path)}
    used -= {"itrmodels", *sys.stdlib_module_names}
    assert {name.replace("sklearn", "scikit-learn") for name in used} == declared


def test_every_package_is_a_stage_with_tests_of_its_own():
    packages = {path.parent.name for path in ROOT.glob("*/__init__.py")}
    assert packages == {*STAGES, "datasets"}
    assert all(list((Path(__file__).parent / name).glob("test_*.py")) for name in packages)


def test_no_package_outgrows_one_job():
    assert all(len(list((ROOT / stage).glob("[!_]*.py"))) <= MOST_MODULES for stage in STAGES)


def test_the_numerical_stages_know_no_frames_or_formulas():
    for stage in NUMERICAL:
        for path in (ROOT / stage).rglob("*.py"):
            assert not [name for name in imports(path) if name.startswith(("pandas", "patsy"))]


@pytest.mark.slow
def test_importing_and_summarizing_leave_matplotlib_unloaded():
    code = "import sys; from itrmodels import *; d = datasets.depression_trials(); "
    code += "SepL.from_formula('hrsd_change ~ age', d, 'arm').fit().summary(); "
    code += "print('matplotlib' in sys.modules)"
    assert run_python(code).strip() == "False"
