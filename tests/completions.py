"""What an editor offers at the end of some code."""

import tempfile
from pathlib import Path

import jedi

ROOT = Path(__file__).parents[1]

# Jedi writes its cache in place, so a process that shared it could read a file half written.
_CACHE = tempfile.TemporaryDirectory()
jedi.settings.cache_directory = _CACHE.name


def offered(code):
    """JupyterLab's completions, after ``import gpcbo``."""
    script = jedi.Script(f"import gpcbo\n{code}", project=jedi.Project(ROOT))
    return {each.name for each in script.complete()}
