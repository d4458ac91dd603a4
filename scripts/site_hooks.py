"""MkDocs hooks: the README as the home page, an API reference of the public names, and formulas as MathML.

The pages in docs/ are Markdown as GitHub reads it, and these hooks adapt what MkDocs reads differently.
"""

import dataclasses
import inspect
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File
from pydantic import BaseModel
from pymdownx.slugs import slugify

import orbitq
import orbitq.formulas
from orbitq.model.writing import toml_value
from orbitq.policies.policy import Policy
from orbitq.result import Joint
from orbitq.studies.compare.result import Compared

ROOT = Path(__file__).resolve().parents[1]
NESTED_RESULTS = [Joint, Compared, Policy]  # no function returns these, but its result holds them


def on_config(config):
    config.mdx_configs["toc"]["slugify"] = slugify(case="lower")  # GitHub's anchors
    fence = {"name": "math", "class": "formula", "format": _mathml}
    config.mdx_configs.setdefault("pymdownx.superfences", {})["custom_fences"] = [fence]


def _mathml(source, *_, **__):
    return f'<div class="formula">{convert(source, display="block")}</div>'


def on_page_markdown(markdown, **_):
    """Links to the README lead home, and a fence that names a file, as ```csv day.csv, gets it as a title."""
    markdown = markdown.replace("../README.md", "index.md")
    return re.sub(r"^```(\w+) (\S+)$", r'```\1 title="\2"', markdown, flags=re.M)


def on_files(files, config):
    pages = {
        "index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "]("),
        "CITATION.cff": (ROOT / "CITATION.cff").read_text("utf-8"),
        **_api_pages(),
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def _api_pages():
    public = [getattr(orbitq, name) for name in orbitq.__all__]
    formulas = [getattr(orbitq.formulas, name) for name in orbitq.formulas.__all__]
    functions = [each for each in public if inspect.isfunction(each)]
    classes = [each for each in public if inspect.isclass(each)]
    models = [each for each in classes if issubclass(each, BaseModel)]
    errors = [*(each for each in classes if issubclass(each, Exception)), orbitq.Limits]
    results = (
        [each for each in classes if each not in models + errors] + _returned(functions) + NESTED_RESULTS
    )
    models.sort(key=lambda each: ("law" in each.model_fields, not hasattr(each, "to_toml")))
    keys = "The classes' keywords are the keys of the [model file](../reference/model-file.md)."
    return {
        "api/functions.md": _page("Functions", functions),
        "api/models.md": _page("Models, parts and laws", models, keys),
        "api/results.md": _page("Results", results),
        "api/errors.md": _page("Errors and limits", errors),
        "api/formulas.md": _page("Closed forms", formulas + _returned(formulas)),
    }


def _returned(functions):
    kinds = (inspect.signature(each).return_annotation for each in functions)
    return [kind for kind in kinds if dataclasses.is_dataclass(kind)]


def _page(title, things, note=""):
    entries = "\n".join(map(_entry, dict.fromkeys(things)))
    return f"# {title}\n\nThe examples follow `import orbitq`. {note}\n\n{entries}"


def _entry(thing):
    """The docstring of a function, or that of a class with its keys and its documented methods."""
    path = f"{thing.__module__}.{thing.__name__}"
    if inspect.isfunction(thing):
        return f"::: {path}\n"
    text = f"::: {path}\n    options:\n      members: false\n\n"
    if issubclass(thing, BaseModel):
        text += _keys(thing)
    methods = {}
    for base in reversed([each for each in thing.__mro__ if each.__module__.startswith("orbitq.")]):
        for name, member in vars(base).items():
            is_method = inspect.isroutine(member) or isinstance(member, property)
            if is_method and member.__doc__ and not name.startswith(("_", "model_")):
                methods[name] = " ".join(member.__doc__.split()), member
    if methods:
        rows = (f"| `{name}{_arguments(member)}` | {words} |\n" for name, (words, member) in methods.items())
        text += f"| member | what it gives or does |\n|---|---|\n{''.join(rows)}"
    return text


def _arguments(member):
    if isinstance(member, property):
        return ""
    parameters = inspect.signature(member).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return str(inspect.Signature(bare))


def _keys(model):
    rows = ["| key | meaning | default |", "|---|---|---|"]
    for name, field in model.model_fields.items():
        default = "required" if field.is_required() else ""
        if isinstance(field.default, int | float | str) or (field.default and not default):
            default = f"`{toml_value(field.default)}`"
        meaning = re.sub(r"[\[\]*<|]", lambda sign: f"&#{ord(sign[0])};", field.description or "")
        if not meaning and (part := re.search(r"orbitq\.[\w.]+\.(\w+)", str(field.annotation))):
            meaning = f"See [{part[1]}][{part[0]}]."
        if name != "law":
            rows.append(f"| `{name}` | {meaning} | {default} |")
    return "\n".join(rows) + "\n\n"
