"""What the manual points to exists: pages, headings, files, settings, flags, make targets and C functions."""

import re
from itertools import pairwise

import pytest
from manual import PAGES, ROOT, code, tokens

import shift_edge
from shift_edge.cli import main
from shift_edge.config.schema import SETTINGS


def links(page):
    for token in tokens(page):
        if token.type in ("link_open", "image"):
            yield token.attrs.get("href") or token.attrs["src"]
        elif token.type in ("html_block", "html_inline"):
            yield from re.findall(r'(?:src|href)="([^"]*)"', token.content)


def anchors(page):
    """As GitHub makes them."""
    titles = [title.content for start, title in pairwise(tokens(page)) if start.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def resolves(page, link):
    name, _, anchor = link.partition("#")
    target = ((ROOT / page).parent / name).resolve() if name else ROOT / page
    return target.exists() and (not anchor or anchor in anchors(target.relative_to(ROOT)))


def mentions(pattern):
    found = {(page, match) for page in PAGES for text in code(page) for match in re.findall(pattern, text)}
    assert found
    return sorted(found)


def help_of(capsys, *words):
    with pytest.raises(SystemExit) as stop:
        main([*words, "--help"])
    assert stop.value.code == 0, words
    return capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES)
def test_links_resolve(page):
    assert not [link for link in links(page) if not link.startswith("https://") and not resolves(page, link)]


def test_a_broken_link_is_noticed():
    assert {"docs/settings.md", "docs/images/viewer.png"} <= set(links("README.md"))
    tried = ("settings.md#keys", "settings.md#key", "setting.md", "#keys")
    assert [resolves("docs/c.md", link) for link in tried] == [True, False, False, False]


def test_the_readme_lists_every_page():
    assert not set(PAGES[1:]) - set(links("README.md"))


def test_the_site_has_the_pages_in_the_readmes_order():
    nav = re.findall(r"- [\w +]+: ([\w/-]+\.md)", (ROOT / "mkdocs.yml").read_text())
    table = re.findall(r"^\|[\w ]+\| \[.*?\]\((.*?)\)", (ROOT / "README.md").read_text(), re.MULTILINE)
    assert nav == ["index.md", *(link.removeprefix("docs/").lower() for link in table)]


def test_the_api_page_has_every_exported_name():
    documented = re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    for name in shift_edge.__all__:
        module = getattr(shift_edge, name).__module__
        assert module in documented or f"{module}.{name}" in documented, name


def test_settings_exist():
    groups = "|".join({key.partition(".")[0] for key in SETTINGS})
    named = mentions(rf"(?<![\w./-])(?:{groups})\.(?!(?:key|key_secret|c|h|py|md)\b)[a-z_]+")
    assert not [(page, key) for page, key in named if key not in SETTINGS]


def test_make_targets_exist():
    rules = "\n".join(path.read_text() for path in (ROOT / "Makefile", *ROOT.glob("cross/*.mk")))
    targets = " ".join(re.findall(r"^([\w -]+):", rules, re.MULTILINE)).split()
    assert not [(page, target) for page, target in mentions(r"\bmake ([a-z][\w-]*)(?![\w/-])") if target not in targets]


def test_commands_have_the_flags_that_they_are_shown_with(capsys):
    for page, (command, rest) in mentions(r"(?m)^shift-edge ([a-z]+)([^#\n]*)"):
        flags = re.findall(r"--[a-z-]+", help_of(capsys, command))
        assert set(re.findall(r"--[a-z-]+", rest)) <= set(flags), (page, command)


def test_every_command_and_flag_is_described(capsys):
    commands = re.findall(r"^    (\w+) ", help_of(capsys), re.MULTILINE)
    assert "map" in commands
    assert set(commands) <= {text.split()[0] for text in code("docs/command-line.md")}
    flags = {flag for command in commands for flag in re.findall(r"--[a-z][a-z-]+", help_of(capsys, command))}
    assert not flags - {flag for _, flag in mentions(r"--[a-z][a-z-]+")} - {"--output"}  # shown as -o


def test_the_c_page_names_what_the_header_has():
    declared = re.findall(r"\bshift_\w+", (ROOT / "c_core" / "include" / "shift.h").read_text())
    named = {name for page, name in mentions(r"\bshift_\w*[a-z]\b") if page == "docs/c.md"}
    assert "shift_init" in named
    assert named - {"shift_static"} <= set(declared)  # that one is a CMake target
