# SPDX-License-Identifier: GPL-3.0-or-later
"""Each page's examples run in order, in one folder.

A `sh` block is run and a `python` block is executed. An `output` block must be a part of what the
last one printed. A block whose first line is `# NAME.yml` or `# NAME.csv` is saved under that name.
`console` blocks need other tests.
"""

import inspect
import os
import re
import runpy
import sys

import pytest

import arraycal as ac
from arraycal.description.sections import ArraySections
from flowgraphs import COMMAND, ROOT, execute

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text() for page in PAGES)


def examples(page):
    return re.findall(r"^```(sh|python|yaml|csv|output)\n(.*?)^```", page.read_text(), re.M | re.S)


def case_of(page):
    has_radios = any(re.search("virtual|--usrp", text) for _, text in examples(page))
    marks = [pytest.mark.real_time] if has_radios else []
    if page.stem in ("accuracy", "several-hosts"):  # quick tests run the same commands
        marks.append(pytest.mark.slow)
    return pytest.param(page, id=page.stem, marks=marks)


@pytest.mark.parametrize("page", [case_of(page) for page in PAGES if examples(page)])
def test_the_examples_work(page, tmp_path):
    (tmp_path / "scripts").mkdir()
    for wrapper in (tmp_path / "arraycal", tmp_path / "scripts/arraycal"):
        wrapper.write_text(f'#!/bin/sh\nexec {" ".join(COMMAND)} "$@"\n')
        wrapper.chmod(0o755)
    printed = ""
    for language, text in examples(page):
        if language == "output":
            assert text in printed
            continue
        if language in ("yaml", "csv"):
            (path := tmp_path / re.match(r"# (\S+)", text)[1]).write_text(text)
            assert language == "csv" or ac.load_array(path).schedule
            continue
        interpreter = ["bash", "-e"] if language == "sh" else [sys.executable]
        done = execute(
            *interpreter, "-c", text, cwd=tmp_path, env={"PATH": f"{tmp_path}:{os.environ['PATH']}"}
        )
        assert done.returncode == 0, text + done.stdout + done.stderr
        printed = done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_key_and_every_public_name_is_in_the_manual():
    def keys(section):
        for name, field in section.__fields__.items():
            yield name
            yield from keys(field.type_) if hasattr(field.type_, "__fields__") else ()

    from gnuradio import arraycal

    names = {*keys(ArraySections), *ac.__all__, *arraycal.__all__} - {"__version__"}
    assert (
        sorted(name for name in names if not re.search(rf"`[^`\n]*\b{name}\b[^`\n]*`", MANUAL))
        == []
    )


def test_the_table_of_findings_is_the_catalogues():
    script = runpy.run_path(str(ROOT / "scripts/findings_table.py"))
    page = script["PAGE"].read_text()
    assert script["table"](page) + "\n" in page
    assert script["UNWRITTEN"] not in page


def public_calls():
    from gnuradio import arraycal

    yield from (getattr(arraycal, name) for name in arraycal.__all__)
    for value in (
        getattr(ac, name) for name in ac.__all__ if name not in ("__version__", "ArraycalError")
    ):
        yield value
        members = (getattr(value, name) for name in vars(value) if not name.startswith("_"))
        yield from (each for each in members if inspect.isfunction(each) or inspect.ismethod(each))


def test_every_public_call_is_in_the_reference_and_documents_its_arguments():
    reference = (ROOT / "docs/reference.md").read_text()
    for call in public_calls():
        assert f".{call.__qualname__.split('.')[0]}\n" in reference
        arguments = set(inspect.signature(call).parameters) - {"self"}
        named = set(re.findall(r"`(\w+)`|(\w+)(?=[:,])", call.__doc__))
        assert arguments <= {one or other for one, other in named}, call
