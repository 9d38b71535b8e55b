"""What the site must hold. `make docs` checks the rest, as it builds."""

import functools
import inspect
import re
import runpy
from pathlib import Path

import nlcl_jax as nl
import nlcl_jax.io.scenario
import nlcl_jax.plotting

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"


def test_the_navigation_names_every_page():
    config = {"nav": re.findall(r"[\w/]+\.md$", (ROOT / "mkdocs.yml").read_text("utf-8"), re.M)}
    runpy.run_path(str(DOCS / "site" / "navigation.py"))["on_config"](config)
    named = [
        path for entry in config["nav"] for path in (entry.values() if isinstance(entry, dict) else [entry])
    ]
    pages = [page.relative_to(DOCS).as_posix() for page in DOCS.rglob("*.md")]
    assert sorted(named) == sorted(["index.md", *pages]), "Add the page to the README's table."


def test_the_reference_holds_every_public_name_and_each_has_a_docstring():
    text = "".join(page.read_text("utf-8") for page in DOCS.glob("reference/*.md"))
    listed = re.findall(r"^::: nlcl_jax\.(\S+)", text, re.M)
    # The entry of a module brings in all of its `__all__`.
    modules = ["plotting", "io.scenario", "presets.diagrams"]
    assert {*nl.__all__, *modules} <= set(listed), "Add the name to a page of docs/reference."
    things = [functools.reduce(getattr, name.split("."), nl) for name in [*nl.__all__, *modules]]
    things += [getattr(thing, name) for thing in things if inspect.ismodule(thing) for name in thing.__all__]
    written = lambda doc: doc and not re.match(r"\w+\(.*\)$", doc)  # a dataclass makes one up from its fields
    assert not [thing for thing in things if not written(thing.__doc__)]


def test_the_gallery_shows_every_preset_with_its_defaults():
    text = (DOCS / "gallery.md").read_text("utf-8")
    for name in nl.presets.__all__:
        parameters = inspect.signature(getattr(nl.presets, name)).parameters.values()
        shown = lambda value: f'"{value}"' if isinstance(value, str) else f"{value:g}"
        assert f"`{name}({', '.join(f'{p.name}={shown(p.default)}' for p in parameters)})`" in text
        assert f"(images/gallery/{name}.png)" in text
