"""The manual, as a reader uses it."""

import os
import re
import subprocess
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("services/*/README.md")]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def test_the_tutorials_commands_print_what_it_shows(tmp_path):
    tutorial = (ROOT / "docs/tutorial/first-network.md").read_text()
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    printed, compared = [], 0
    for language, block in FENCED.findall(tutorial):
        if language == "sh":
            options = {"cwd": tmp_path, "env": os.environ | {"PATH": path}, "text": True}
            result = subprocess.run(["sh", "-ec", block], capture_output=True, **options)
            assert result.returncode == 0, result.stderr
            printed = [line.split() for line in result.stdout.splitlines()]
        elif language == "text":
            assert [line for line in block.splitlines() if line.split() not in printed] == []
            compared += 1
    assert compared == 3
    report = (tmp_path / "first/report.html").read_text()
    assert all(
        part in report for part in re.findall(r"^\d\. \*\*(.+?)\*\*", tutorial, re.MULTILINE)
    )


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_somewhere(page):
    for link in re.findall(r"\]\(([^):\s]+)\)", FENCED.sub("", page.read_text())):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), link


@pytest.mark.parametrize("title", ["From burst to uplink", "From scenario to report"])
def test_the_diagrams_name_files_that_exist(title):
    section = (ROOT / "docs/explanation/architecture.md").read_text().partition(f"## {title}")[2]
    named = re.findall(r"[\w/]+\.py", FENCED.search(section)[2])
    sources = [str(p) for top in ("core", "services", "lab") for p in (ROOT / top).rglob("*.py")]
    assert len(named) > 8
    assert [name for name in named if not any(s.endswith(f"/{name}") for s in sources)] == []
