"""A Sphinx extension that adds to the plain Markdown pages what only the site can show.

A page asks for it with a comment, which a git host hides: ``<!-- picture NAME: Caption. -->``,
``<!-- api -->`` or ``<!-- commands -->``.
"""

import os
import re
from pathlib import Path

import pictures
import reference
from sphinx.application import Sphinx
from sphinx.util.logging import getLogger

DOCS = Path(__file__).parents[1]
FROM_THE_CHECKOUT = {"index": "README.md", "develop/contributing": "CONTRIBUTING.md"}

# Each folder's title, and the pages that come first in it. The others follow by name.
MENU = {
    "start": ("Start", "tutorial qgis-tutorial plugin-installation european-inputs"),
    "guide": ("Guide", "evidence inputs statistics restrictions large-studies report qgis exports"),
    "methods": ("Methods", "units priors default-model local-logits reconciliation"),
    "models": ("Land-use models", "weights transitions spatial-logit panel-tobit location-choice"),
    "reference": ("Reference", "study-file commands api result-file"),
    "benchmarks": ("Benchmarks", "accuracy coverage speed"),
    "develop": ("Develop", "contributing architecture"),
}


def menu() -> str:
    text = ""
    for folder, (title, first) in MENU.items():
        names = [*first.split(), *sorted(page.stem for page in (DOCS / folder).glob("*.md"))]
        entries = "".join(f"{folder}/{name}\n" for name in dict.fromkeys(names))
        text += f"\n```{{toctree}}\n:caption: {title}\n:hidden:\n\n{entries}```\n"
    return text


def relink(text: str, written_in: Path, shown_in: Path) -> str:
    """Make the links of a text lead to the same places from another folder of the site."""
    on_site = {DOCS.parent / name: DOCS / f"{page}.md" for page, name in FROM_THE_CHECKOUT.items()}

    def moved(link: re.Match[str]) -> str:
        target = Path(os.path.normpath(written_in / link[1]))
        return "](" + Path(os.path.relpath(on_site.get(target, target), shown_in)).as_posix()

    return re.sub(r"\]\((?!http)([^)#]+)", moved, text)


def figure(comment: re.Match[str]) -> str:
    name, caption = comment.groups()
    pictures.save(name, DOCS / "_build" / "pictures" / f"{name}.png")
    return f"```{{figure}} /_build/pictures/{name}.png\n:alt: {caption}\n\n{caption}\n```"


def complete(app: Sphinx, page: str, source: list[str]) -> None:
    if not (DOCS / f"{page}.md").exists():
        return
    text = source[0]
    folder = written_in = (DOCS / page).parent
    if page in FROM_THE_CHECKOUT:
        written_in = DOCS.parent
        text = (written_in / FROM_THE_CHECKOUT[page]).read_text(encoding="utf-8")
    text = relink(text, written_in, folder)
    text = re.sub(r"(?m)^<!-- picture (\w+): (.*) -->$", figure, text)
    text = re.sub(r"(?m)^<!-- api -->$", lambda _: reference.api_index(), text)
    text = re.sub(r"(?m)^<!-- commands -->$", lambda _: reference.commands(), text)
    source[0] = text + menu() if page == "index" else text


def refuse_mathjax(app: Sphinx, page: str, template: str, context: dict, doctree: object) -> None:
    if context.get("has_maths_elements"):
        message = "LaTeX needs a script from the network. Write the formula as code."
        getLogger(__name__).warning(message, location=page)


def setup(app: Sphinx) -> None:
    app.connect("config-inited", lambda *_: reference.write_api(DOCS / "reference" / "api"))
    app.connect("source-read", complete)
    app.connect("html-page-context", refuse_mathjax)
