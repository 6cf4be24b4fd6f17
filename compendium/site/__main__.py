"""Build the site into build/site. A warning or a broken link is an error."""

import shutil
import sys
from pathlib import Path

from sphinx.cmd.build import build_main

from compendium.site import api, check, contents
from compendium.site.pages import Pages

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]


def render(source: Path, site: Path) -> list[str]:
    """Run Sphinx, which prints its own warnings. Returns the faults of the site."""
    trees = source.with_name("doctrees")
    options = ["--quiet", "--fail-on-warning", "--conf-dir", HERE, "--doctree-dir", trees]
    warned = build_main([str(word) for word in [*options, source, site]])
    return (["Sphinx gave the warnings above."] if warned else []) + check.faults(site)


def main() -> None:
    source, site = ROOT / "build" / "sphinx" / "source", ROOT / "build" / "site"
    for folder in source.parent, site:
        shutil.rmtree(folder, ignore_errors=True)

    pages = Pages(ROOT, source)
    parts = {
        caption: [pages.add(file) for file in files]
        for caption, files in contents.parts(ROOT).items()
    }
    parts["API reference"] = api.write(source)
    pages.write_front_page(parts)

    if faults := pages.faults + render(source, site):
        advice = "Mend the originals of these pages, and not their copies in build/."
        sys.exit("\n".join([*faults, advice]))
    print("The site is built. Open build/site/index.html in a browser.")


if __name__ == "__main__":
    main()
