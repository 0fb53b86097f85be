import ast
from pathlib import Path

import itrmodels
from tests.helpers import run_python

ROOT = Path(itrmodels.__file__).parent
STAGES = ["data", "learning", "inference", "reporting"]
SHARED = {"arguments", "exceptions", "version"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    for position, stage in enumerate(STAGES):
        for path in (ROOT / stage).glob("*.py"):
            used = {name.split(".")[1] for name in imports(path) if name.startswith("itrmodels.")}
            assert used <= SHARED | set(STAGES[: position + 1]), path


def test_learning_knows_no_frames_or_formulas():
    for path in [*(ROOT / "learning").glob("*.py"), ROOT / "data" / "study.py"]:
        for name in imports(path):
            assert not name.startswith(("pandas", "patsy")), path
            assert not name.startswith("itrmodels.data") or name.startswith(
                "itrmodels.data.study"
            ), path


def test_importing_and_summarizing_leave_matplotlib_unloaded():
    code = "import sys; from itrmodels import *; d = datasets.depression_trials(); "
    code += "SepL.from_formula('hrsd_change ~ age', d, 'arm').fit().summary(); "
    code += "print('matplotlib' in sys.modules)"
    assert run_python(code).strip() == "False"
