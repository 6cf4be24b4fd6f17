"""Write verdict.md into a folder of results."""

import sys
from pathlib import Path

from compendium.store import Store
from compendium.verdict import verdict

if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "paper_figures")
    Store(folder).text("verdict.md", verdict(folder))
