"""Every Python example in the manual runs. A page's examples share their variables."""

import re
import runpy

import pytest
from helpers import ROOT

import jade

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples(page):
    variables = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), variables)
    assert "assert " in "".join(examples(page)), "an example should check its own answer"


def test_programs_of_the_last_release_that_the_manual_no_longer_has():
    runpy.run_path(str(ROOT / "tests/data/simulators-0.1.py"))


@pytest.mark.quick
def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\(([^):#]+)[#)]", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name}: {link}"


@pytest.mark.quick
def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs/reference.md").read_text()
    assert not [name for name in jade.__all__ if name not in reference]
