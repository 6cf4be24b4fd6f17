"""What the notebooks and the pipeline share. It is not part of the installed package."""
