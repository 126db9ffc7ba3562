"""MkDocs hooks. They add what only the site needs, so that the Markdown stays plain in the repository."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).parents[1]
PACKAGE_HEADING = re.compile(r"## `(torch_siamp[\w.]*)`")
NAME = re.compile(r"`([\w.]+)[^`]*`")
OUTSIDE_DOCS = re.compile(r"\]\(\.\./([^)#]+)\)")

_installed = tempfile.TemporaryDirectory()


@event_priority(100)
def on_config(config: Any) -> None:
    """Lay the sources out as they install, and list a page for each package that api.md has a section on."""
    target = Path(_installed.name, "torch_siamp")
    shutil.rmtree(target, ignore_errors=True)
    for folder, place in (("torch_siamp", target), ("training", target / "training")):
        for source in (ROOT / folder).rglob("*.py"):
            copy = place / source.relative_to(ROOT / folder)
            copy.parent.mkdir(parents=True, exist_ok=True)
            # Only under the plural does mkdocstrings show a doctest as code.
            copy.write_text(_read(source).replace("    Example:\n", "    Examples:\n"), encoding="utf-8")
    config.plugins["mkdocstrings"].config.handlers["python"]["paths"] = [_installed.name]
    reference = next(section["Reference"] for section in config.nav if "Reference" in section)
    reference.append({"Docstrings": [{name: f"api/{name}.md"} for name in _public_names()]})


def on_files(files: Files, config: Any) -> None:
    """The README as the home page, the docstrings, and a page for each source file that a page links to."""
    home = re.sub(r"\]\((?!http|#|docs/)", "](../", _read(ROOT / "README.md")).replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=home))
    for package, names in _public_names().items():
        entries = "".join(f"\n::: {package}.{name}\n" for name in names)
        files.append(File.generated(config, f"api/{package}.md", content=f"# {package}\n{entries}"))
    linked = {
        path for page in files.documentation_pages() for path in OUTSIDE_DOCS.findall(page.content_string)
    }
    for path in sorted(linked):
        language = {".py": "python", ".yaml": "yaml"}.get(Path(path).suffix, "text")
        listing = (
            f"---\nsearch: {{exclude: true}}\n---\n# {path}\n\n````{language}\n{_read(ROOT / path)}````\n"
        )
        files.append(
            File.generated(config, f"source/{path}.md", content=listing, inclusion=InclusionLevel.NOT_IN_NAV)
        )


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Point links at those source pages, and the names in api.md at their docstrings."""
    if page.file.src_uri == "api.md":
        lines = []
        for package, line in _api_lines():
            if package:
                names, rest = line.split(" | ", 1)
                line = NAME.sub(rf"[\g<0>][{package}.\1]", names) + " | " + rest
            lines.append(line)
        markdown = "\n".join(lines)
    return OUTSIDE_DOCS.sub(r"](source/\1.md)", markdown)


def _api_lines() -> Iterator[tuple[str | None, str]]:
    """The lines of api.md. A row that lists public names comes with their package."""
    package = None
    for line in _read(ROOT / "docs/api.md").splitlines():
        if line.startswith("#"):
            package = heading[1] if (heading := PACKAGE_HEADING.fullmatch(line)) else None
        yield package if line.startswith("| `") else None, line


def _public_names() -> dict[str, list[str]]:
    names: dict[str, list[str]] = {}
    for package, line in _api_lines():
        if package:
            names.setdefault(package, []).extend(NAME.findall(line.split(" | ")[0]))
    return names


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8")
