# conda env create -f environment.yml, from the root of the repository.
name: gpcbo
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - --constraint constraints.txt
      - --editable .[dev]
