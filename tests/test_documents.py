"""The documents' code runs and prints what they say, and their links lead somewhere."""

import re
import shlex

import pytest

from .making import ROOT, momenti

PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text()
    for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
}
CODE = re.compile(r"```python\n(.*?)```", re.DOTALL)
COMMAND = re.compile(r"^momenti (\w+ plant\.csv.*)", re.MULTILINE)


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if CODE.search(text) or COMMAND.search(text)])
def test_the_code_runs(folder, monkeypatch, capsys, page):
    monkeypatch.chdir(folder)
    names = {}
    for code in CODE.findall(PAGES[page]):
        exec(code, names)
        printed = capsys.readouterr().out
        assert printed and all(line in printed for line in re.findall(r"^# -> (.*)", code, re.MULTILINE)), printed
    for command in COMMAND.findall(PAGES[page]):
        done = momenti(*shlex.split(command, comments=True), cwd=folder)
        assert done.returncode == 0, (command, done.stderr)


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere():
    links = [
        ((ROOT / page).parent / target if target else ROOT / page, anchor)
        for page, text in PAGES.items()
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text)
    ]
    broken = [(path, anchor) for path, anchor in links if not path.exists() or (anchor and anchor not in anchors(path))]
    assert len(links) > 50 and not broken


def test_no_table_of_measurements_is_empty():
    assert not [name for text in PAGES.values() for name in re.findall(r"<!-- (\w+) -->\n(?!\|)", text)]
