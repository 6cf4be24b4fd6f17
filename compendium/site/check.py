"""Follow every link of the finished site, also in the HTML that Sphinx passes on unread."""

from __future__ import annotations

import os
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit


class _Page(HTMLParser):
    """A page's anchors, and its addresses, each with the tag that holds it."""

    def __init__(self, file: Path) -> None:
        super().__init__()
        self.anchors = {""}
        self.addresses: set[tuple[str, str]] = set()
        self.feed(file.read_text("utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        for name, value in attrs:
            if name == "id" and value:
                self.anchors.add(value)
            elif name in ("href", "src") and value and not value.startswith("data:"):
                self.addresses.add((tag, value))


def faults(site: Path) -> list[str]:
    """Each link to a missing file or anchor, and all that a page would load from elsewhere."""
    files = [file for file in sorted(site.rglob("*.html")) if site / "_static" not in file.parents]
    pages = {file: _Page(file) for file in files}
    found = []
    for file, page in pages.items():
        name = file.relative_to(site).as_posix()
        for tag, address in sorted(page.addresses):
            url = urlsplit(address)
            if url.scheme or url.netloc:
                if tag != "a":
                    found.append(f"{name} loads {address} from elsewhere.")
                continue
            target = Path(os.path.normpath(file.parent / unquote(url.path))) if url.path else file
            if not (target.is_file() and site in target.parents):
                found.append(f"{name}: {address} is not in the site.")
            elif target in pages and unquote(url.fragment) not in pages[target].anchors:
                found.append(f"{name}: {address} has no such anchor.")
    return found
