"""MkDocs hooks that make the same Markdown work in the repository and on the site.

The pages link to files outside docs/, which MkDocs does not publish. These hooks publish the README, the changelog and
the contributing guide as pages, add a page under source/ for every other linked file or folder, and rewrite the links.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
TOP_PAGES = {"README.md": "index.md", "CHANGELOG.md": "changelog.md", "CONTRIBUTING.md": "contributing.md"}
RELATIVE_LINK = re.compile(r'(?<=\]\()(?!\w+:)[^)#\s]+|(?<=src=")(?!\w+:)[^"]+')


def site_path(path: str) -> str:
    """Where a file of the repository is on the site."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return TOP_PAGES.get(path) or f"source/{path.replace('/.', '/').lstrip('.')}.md"


def link_target(page: str, link: str) -> str:
    """The repository path that a link on this page points to."""
    return posixpath.normpath(posixpath.join(posixpath.dirname(page), link))


def source_page(path: str) -> str:
    """A file's text, or a folder's listing, as a page that the search leaves out."""
    source = ROOT / path
    if source.is_dir():
        names = sorted(child.name for child in source.iterdir() if child.name != "__pycache__")
        body = "\n".join(f"- `{name}`" for name in names)
    elif source.is_file():
        body = f"````{source.suffix.lstrip('.')}\n{source.read_text('utf-8')}````"
    else:
        raise PluginError(f"a page links to {path}, which does not exist")
    return f"---\nsearch:\n  exclude: true\n---\n# `{path}`\n\n{body}\n"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Adds the pages that come from outside docs/."""
    pages = [*TOP_PAGES, *(f"docs/{file.src_uri}" for file in files.documentation_pages())]
    linked = {
        link_target(page, link) for page in pages for link in RELATIVE_LINK.findall((ROOT / page).read_text("utf-8"))
    }
    for path, uri in TOP_PAGES.items():
        files.append(File.generated(config, uri, abs_src_path=str(ROOT / path)))
    for path in sorted(linked - set(TOP_PAGES)):
        if not path.startswith("docs/"):
            files.append(File.generated(config, site_path(path), content=source_page(path)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Points each relative link at its target's place on the site."""
    uri = page.file.src_uri
    if uri.startswith("source/"):
        return markdown
    origin = next((path for path, top in TOP_PAGES.items() if top == uri), f"docs/{uri}")
    folder = posixpath.dirname(uri) or "."
    return RELATIVE_LINK.sub(lambda link: posixpath.relpath(site_path(link_target(origin, link[0])), folder), markdown)
