"""Classical solvers to compare with: finite elements (``fem``) and gradients (``descent``)."""
