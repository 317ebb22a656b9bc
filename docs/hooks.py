"""MkDocs hooks: the site has the repository's layout, so one link serves GitHub and the site."""

import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
TOP_PAGES = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "datasets/README.md"]
NAMES_MARK = "<!-- top-level names -->"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Keep docs/ as a folder, and add the top-level pages and the files that pages link to."""

    def from_root(path: str, destination: str | None = None) -> File:
        return File(path, str(ROOT), config.site_dir, False, dest_uri=destination)

    site = Files(map(from_root, TOP_PAGES))
    for file in files:
        if file.src_dir != config.docs_dir:
            site.append(file)
        elif file.inclusion.is_included():
            site.append(from_root(f"docs/{file.src_uri}"))
    for page in site.documentation_pages():
        for path in _linked_files(page):
            if path not in site.src_uris:
                # A browser shows a .txt file, where it would download LICENSE or a script.
                is_text = b"\0" not in (ROOT / path).read_bytes()
                site.append(from_root(path, f"{path}.txt" if is_text else path))
    return site


def _linked_files(page: File) -> Iterator[str]:
    for link in re.findall(r"\]\(([^)#\s]+)", page.content_string):
        path = posixpath.normpath(posixpath.join(posixpath.dirname(page.src_uri), link))
        if not path.startswith(("/", "../")) and (ROOT / path).is_file():
            yield path


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Fill in the table of the names that `mxl_torch` takes from its subpackages."""
    if NAMES_MARK not in markdown:
        return markdown
    package = griffe.load("mxl_torch", search_paths=[ROOT])
    rows = ["| Name | Purpose |", "|---|---|"]
    for name in map(str, package.exports):
        alias = package[name]
        summary = " ".join(alias.docstring.value.partition("\n\n")[0].split())
        rows.append(f"| [`{name}`][{alias.target_path}]{{ #{alias.path} }} | {summary} |")
    return markdown.replace(NAMES_MARK, "\n".join(rows))


def on_post_page(output: str, **_: Any) -> str:
    """Drop the tooltips that give a type's internal path."""
    return re.sub(r'<span title="mxl_torch\.[\w.]+">', "<span>", output)


class PublicMembers(griffe.Extension):
    """Show a public method even without a docstring, and no private field in a signature."""

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        for name, member in cls.members.items():
            if name == "__init__":
                public = [p for p in member.parameters if not p.name.startswith("_")]
                member.parameters = griffe.Parameters(*public)
            elif not name.startswith("_") and (member.is_function or "property" in member.labels):
                member.docstring = member.docstring or griffe.Docstring("", parent=member)


class FenceDoctests(griffe.Extension):
    """Show as code the doctests outside an Examples section, which Markdown takes for quotes."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(
                r"^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", obj.docstring.value, flags=re.M
            )
