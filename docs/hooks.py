"""The pages that MkDocs makes from other files: the home page, the reference and the examples.

The pages in this folder link to the examples' scripts, so that they read well as plain Markdown.
On the site those links lead to a page for each script.
"""

import ast
import json
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
#: Options for some names. An adapter's other methods belong to the internal protocol, and an
#: Estimate takes its parameters in `__new__`, where mkdocstrings does not look for them.
OPTIONS: dict[str, dict[str, Any]] = {
    "Gram": {"members": False},
    "Hadamard": {"members": False},
    "Rescaled": {"members": False},
    "KernelOperator": {
        "members": ["derivatives", "cross", "diagonal", "lengthscale", "variance", "noise"]
    },
    "Estimate": {"docstring_options": {"warn_unknown_params": False, "warn_missing_types": False}},
}


def _public_names(module: str) -> list[str]:
    source = (ROOT / "operator_logdet" / f"{module}.py").read_text(encoding="utf-8")
    return ast.literal_eval(re.findall(r"__all__ = (\[.*?\])", source, re.DOTALL)[0])


def _path_of(name: str) -> str:
    """Return a name's dotted path. mkdocstrings would mistake a function for a file of its name."""
    for path in ROOT.glob(f"operator_logdet/*/{name}.py"):
        if f"\ndef {name}(" in path.read_text(encoding="utf-8"):
            return ".".join([*path.relative_to(ROOT).with_suffix("").parts, name])
    return f"operator_logdet.{name}"


def _entry(path: str, options: dict[str, Any]) -> str:
    return f"::: {path}\n    options: {json.dumps(options)}"


def _reference() -> str:
    parts = ["# Reference"]
    for name in sorted(_public_names("__init__"), key=lambda each: (each[0].isupper(), each)):
        parts.append(_entry(_path_of(name), OPTIONS.get(name, {})))
    for bridge in "jax", "torch":
        parts.append(f"## operator_logdet.{bridge}")
        paths = (f"operator_logdet.{bridge}.{name}" for name in _public_names(bridge))
        parts += [_entry(path, {"heading_level": 3}) for path in paths]
    return "\n\n".join(parts)


def _example(path: Path) -> str:
    source = path.read_text(encoding="utf-8")
    tree = ast.parse(source)
    code = "\n".join(source.splitlines()[tree.body[0].end_lineno :]).strip()
    pictures = [f"![](../{name}.png)" for name in re.findall(r'save\(figure, "(\w+)"', source)]
    parts = f"# {path.name}", ast.get_docstring(tree), *pictures, f"```python\n{code}\n```"
    return "\n\n".join(map(str, parts))


def on_files(files: Files, config: Any) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    pages = {"index.md": readme.replace("](docs/", "]("), "reference.md": _reference()}
    pages |= {f"examples/{path.stem}.md": _example(path) for path in ROOT.glob("examples/*.py")}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"\]\(\.\./(examples/\w+)\.py\)", r"](\1.md)", markdown)
