"""Regenerate the API page, and the summary and figure of the first page: python docs/build.py"""

import ast
import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import itrmodels

DOCS = Path(__file__).parent


def _signature(function: Any) -> str:
    """The arguments as written in the source, without annotations."""
    definition = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    assert isinstance(definition, ast.FunctionDef)
    for node in ast.walk(definition.args):
        if isinstance(node, ast.arg):
            node.annotation = None
    return re.sub(r"^(self|cls)(, )?", "", ast.unparse(definition.args))


def _markdown(member: Any) -> str:
    """A numpydoc docstring, with its sections' entries as lists."""
    head, *sections = re.split(r"\n\n(\w+)\n-+\n", inspect.getdoc(member) or "")
    parts = [head]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title != "Notes":
            body = re.sub(r"^(\S.*?)(?: : (.*))?$", _entry, body, flags=re.MULTILINE)
        body = re.sub(r"\.\. math:: (.*?)\n\n", r"```math\n\1\n```\n\n", body, flags=re.DOTALL)
        parts += [f"**{title}**", re.sub(r":math:`(.*?)`", r"$\1$", body)]
    return re.sub(r"(?<!`)``(?!`)", "`", "\n\n".join(parts))


def _entry(match: re.Match) -> str:
    return f"- `{match[1]}`" + (f" ({match[2]})" if match[2] else "")


def _call(name: str, function: Any) -> str:
    return f"`{name}({_signature(function)})`\n\n"


def api_page() -> str:
    """The reference, from the public objects' docstrings."""
    parts = ["# API reference\n\nGenerated from the docstrings by `python docs/build.py`."]
    public = {name: getattr(itrmodels, name) for name in itrmodels.__all__}
    public |= {f"datasets.{n}": getattr(itrmodels.datasets, n) for n in itrmodels.datasets.__all__}
    warnings = [n for n, v in public.items() if inspect.isclass(v) and issubclass(v, Warning)]
    for name, item in sorted(
        public.items(), key=lambda pair: not pair[0].startswith(("ITRM", "Sep", "Int", "ITRR"))
    ):
        if inspect.isfunction(item):
            parts.append(f"## {name}\n\n{_call(name, item)}{_markdown(item)}")
        elif inspect.isclass(item) and name not in warnings:
            built = _call("Model", item.__init__) if item is itrmodels.ITRModel else ""
            parts.append(f"## {name}\n\n{built}{_markdown(item)}")
            for attribute, member in vars(item).items():
                member = getattr(member, "__func__", member)
                if not attribute.startswith("_") and (
                    callable(member) or isinstance(member, property)
                ):
                    call = _call(attribute, member) if callable(member) else ""
                    parts.append(f"### {name}.{attribute}\n\n{call}{_markdown(member)}")
    parts.append("## Warnings\n\n" + "\n".join(f"- `{n}`: {public[n].__doc__}" for n in warnings))
    return "\n\n".join(parts) + "\n"


def first_results() -> itrmodels.ITRResults:
    """The fit that the first page shows."""
    data = itrmodels.datasets.depression_trials()
    return itrmodels.IntLF.from_formula("hrsd_change ~ age + eeg1", data, treatment="arm").fit()


if __name__ == "__main__":
    (DOCS / "api.md").write_text(api_page(), encoding="utf-8")
    results, page = first_results(), DOCS / "getting-started.md"
    before, _, after = re.split(r"(?s)```text\n(.*?)```", page.read_text(encoding="utf-8"))
    page.write_text(f"{before}```text\n{results.summary()}\n```{after}", encoding="utf-8")
    results.plot_value().savefig(DOCS / "value.png", dpi=90)
