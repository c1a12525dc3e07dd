"""The manual's links lead somewhere, the source cites pages that exist, and no flag goes undescribed."""

import re
import subprocess

import pytest
import typer

from sim_host.cli import app
from tests.support import BIN, ROOT

PAGES = [ROOT / "README.md", ROOT / "captures/README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCE_FOLDERS = ("agent", "sim_host", "benchmarks", "captures", "configs", "deploy")
SOURCE_SUFFIXES = {".py", ".yaml", ".lua", ".sh", ".service"}
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*")


def prose(page):
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.M | re.S)


def links(page):
    targets = re.findall(r"\]\(([^)\s]+)\)", prose(page))
    return [target for target in targets if "://" not in target]


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)", prose(page), flags=re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(target, page):
    path, _, anchor = target.partition("#")
    file = page.parent / path if path else page
    return file.exists() and (not anchor or anchor in anchors(file))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_every_link_resolves(page):
    assert [target for target in links(page) if not resolves(target, page)] == []


def test_the_readme_lists_every_page():
    listed = {ROOT / target.partition("#")[0] for target in links(PAGES[0])}
    assert [page.name for page in PAGES[1:] if page not in listed] == []


def test_every_page_that_the_source_cites_exists():
    files = [file for name in SOURCE_FOLDERS for file in (ROOT / name).rglob("*") if file.suffix in SOURCE_SUFFIXES]
    cited = {page for file in files for page in re.findall(r"\bdocs/[\w./#-]*\w", file.read_text())}
    assert "docs/feeders.md" in cited
    assert [page for page in cited if not resolves(page, PAGES[0])] == []


def host_flags():
    group = typer.main.get_command(app)
    for command in (group, *group.commands.values()):
        for option in command.params:
            if not getattr(option, "hidden", False):
                yield from (flag for flag in option.opts + option.secondary_opts if flag.startswith("--"))


def agent_flags():
    for command in ("run", "check"):
        yield from FLAG.findall(subprocess.check_output([BIN / "opf-agent", command, "--help"], text=True))


def test_every_flag_is_in_the_manual():
    flags = {*host_flags(), *agent_flags()}
    assert {"--edge", "--interpreted", "--keys"} <= flags
    assert flags - {flag for page in PAGES for flag in FLAG.findall(page.read_text())} == set()
