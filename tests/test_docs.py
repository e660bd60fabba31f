"""The manual's code runs, its settings exist, and its links lead somewhere."""

import re
import shlex
import tomllib
from pathlib import Path
from typing import get_args

import pytest
from typer.testing import CliRunner

from geodisagg.cli import app
from geodisagg.core.settings import Settings
from geodisagg.scenario.settings import Model, Scenario, Targets
from geodisagg.study import Study
from tests.conftest import SAMPLE

CHECKOUT = Path(__file__).parents[1]
MANUAL = sorted((CHECKOUT / "docs").glob("[a-z]*/*.md"))
PAGES = [CHECKOUT / "README.md", CHECKOUT / "CONTRIBUTING.md", *MANUAL]


def name(page):
    return page.relative_to(CHECKOUT).as_posix()


def blocks(page, *languages):
    found = re.findall(r"(?ms)^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"))
    return [(language, code) for language, code in found if language in languages]


def steps(page):
    """Its Python, and the commands that need nothing but the sample."""
    found = []
    for language, code in blocks(page, "python", "sh"):
        if language == "python":
            found.append(code)
        elif "sample_data" in code:
            lines = [line for line in code.splitlines() if line.startswith("geodisagg ")]
            found += [shlex.split(line, comments=True)[1:] for line in lines]
    return found


@pytest.mark.parametrize("page", [page for page in PAGES if steps(page)], ids=name)
def test_code_runs(page, readers_folder):
    names = {}
    for step in steps(page):
        if isinstance(step, str):
            exec(compile(step, str(page), "exec"), names)
        else:
            done = CliRunner().invoke(app, step)
            assert done.exit_code == 0, done.output


def test_study_snippets_are_valid():
    sample = tomllib.loads((SAMPLE / "study.toml").read_text())
    snippets = [
        code for page in PAGES if "scenario" not in page.stem for _, code in blocks(page, "toml")
    ]
    assert len(snippets) > 10
    for snippet in snippets:
        Study(**sample | tomllib.loads(snippet))


def test_the_scenario_pages_have_valid_snippets_and_every_key():
    sample = tomllib.loads((SAMPLE / "scenario.toml").read_text())
    pages = [page for page in PAGES if "scenario" in page.stem]
    snippets = [code for page in pages for _, code in blocks(page, "toml")]
    assert snippets
    for snippet in snippets:
        Scenario(**sample | tomllib.loads(snippet))
    text = (CHECKOUT / "docs/reference/scenario-file.md").read_text(encoding="utf-8")
    keys = [*Scenario.model_fields, *keys_within(Targets), *keys_within(Model)]
    assert [key for key in keys if not re.search(rf"[`\[]{key}\b", text)] == []


def test_every_key_of_a_study_is_documented():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    keys = keys_within(Study)
    assert len(keys) > 50
    assert [key for key in keys if not re.search(rf'[`\["]{key}\b', text)] == []


def keys_within(kind):
    if isinstance(kind, type) and issubclass(kind, Settings):
        fields = kind.model_fields
        own = {field.alias or key for key, field in fields.items()}
        return own.union(*(keys_within(field.annotation) for field in fields.values()))
    return set().union(*map(keys_within, get_args(kind)))


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"(?ms)^```.*?^```|`.*?`(?!\])", "", page.read_text(encoding="utf-8"))
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    unlisted = [name(page) for page in MANUAL if f"({name(page)})" not in readme]
    assert unlisted == ["docs/develop/contributing.md"]  # the site's place for CONTRIBUTING.md


def test_every_cited_work_is_in_the_bibliography():
    bibliography = (CHECKOUT / "docs/reference/bibliography.md").read_text(encoding="utf-8")
    works = re.findall(r"(?m)^\| [^|]*\((\d{4})\) \| ([^|]*)", bibliography)
    citation = re.compile(r"([A-Z][a-zà-ÿ]+)(?:(?:'s)?\s\(|\set\sal\.,?\s\(?)((?:19|20)\d\d)\)")
    cited = {
        found
        for file in [*PAGES, *(CHECKOUT / "geodisagg").rglob("*.py")]
        for found in citation.findall(file.read_text(encoding="utf-8"))
    }
    assert len(cited) > 10
    listed = {(word, year) for year, work in works for word in re.findall(r"\w+", work)}
    assert cited - listed == set()
