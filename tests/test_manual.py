"""Every example in the manual and every vignette runs, and every public name is documented."""

import doctest
import inspect
import re
import runpy
import sys
from pathlib import Path

import pytest

import itrmodels
from itrmodels._formula.allowlist import NUMPY_FUNCTIONS
from tests.benchmarks import page

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
TEXT = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
NUMBER = r"-?\d+\.\d+(?:e-\d+)?"


@pytest.mark.filterwarnings("ignore::itrmodels.MissingDataWarning")
@pytest.mark.parametrize("name", [name for name in PAGES if "```python" in TEXT[name]])
def test_examples_run(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace, printed = {}, ""
    for language, block in re.findall(r"(?s)```(python|text)\n(.*?)```", TEXT[name]):
        if language == "python":
            exec(block, namespace)
            printed = capsys.readouterr().out
            continue
        # The output follows its example, and a page may show only its first lines.
        start = " ".join(printed.split()[: len(block.split())])
        assert re.sub(NUMBER, "", block).split() == re.sub(NUMBER, "", start).split()
        numbers = [[float(n) for n in re.findall(NUMBER, text)] for text in (block, start)]
        assert numbers[0] == pytest.approx(numbers[1], rel=2e-3)
    assert namespace["res"].converged


def public_callables():
    """Every public class, function and method. The warnings have nothing to show."""
    for module in (itrmodels, itrmodels.datasets, itrmodels.paper):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isfunction(value):
                yield value
            elif inspect.isclass(value) and not issubclass(value, Warning):
                yield value
                members = (getattr(value, key) for key in vars(value) if key[0] != "_")
                yield from filter(inspect.isroutine, members)


@pytest.mark.parametrize(
    "documented", [itrmodels.paper, *public_callables()], ids=lambda v: v.__name__
)
def test_every_public_docstring_has_an_example_that_runs(documented):
    example = doctest.DocTestParser().get_doctest(documented.__doc__, {}, "example", None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert outcome.attempted and not outcome.failed


def test_links_resolve_and_the_lists_are_whole():
    for name, text in TEXT.items():
        for link in re.findall(r"\]\(([\w./-]+)\)", text):
            assert (PAGES[name].parent / link).exists(), (name, link)
    assert set(itrmodels.__all__) - set(re.findall(r"\w+", TEXT["api.md"])) == {"__version__"}
    assert all(f"`{name}`" in TEXT["rule-files.md"] for name in NUMPY_FUNCTIONS)


@pytest.mark.filterwarnings("ignore::itrmodels.MissingDataWarning")
@pytest.mark.parametrize(
    ("name", "phrase", "files"),
    [
        ("quickstart", "Value of the rule", 0),
        ("star", "Value if all get regular+aide", 1),
        ("colon", "Choosing among all arms", 1),
        ("periodontal", "Clinic is one of (KY, MN)", 3),
        ("depression", "IntLF-EEG", 4),
        ("simulation", "RMSE", 8),
        ("pooling", "The rule gives everyone indomethacin", 2),
        ("bridging", "By indirect comparison, neither", 2),
        ("two_sites", "The rule for NY gives everyone T", 2),
        ("confirming", "The calibration slope is 0.71", 2),
    ],
)
def test_vignettes_run(name, phrase, files, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "vignettes")
    monkeypatch.setattr(sys, "argv", [name, "--small", "--output", str(tmp_path)])
    runpy.run_path(str(ROOT / "vignettes" / f"{name}.py"))
    assert phrase in capsys.readouterr().out and len(list(tmp_path.iterdir())) == files


def test_the_benchmark_page_shows_the_figures_of_its_data_files():
    assert page.updated() == TEXT["benchmarks.md"]
