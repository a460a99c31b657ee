# A conda package that brings R, refund, mgcv, nlme and rpy2. docs/install.md says how to build it.
context:
  version: "0.5.0"

package:
  name: pyldfr
  version: ${{ version }}

source:
  path: .

build:
  noarch: python
  script: python -m pip install . --no-deps --no-build-isolation
  python:
    entry_points:
      - pyldfr = pyldfr._cli:main

requirements:
  host:
    - python 3.11.*
    - hatchling >=1.27
    - pip
  run:
    - python >=3.11
    - numpy >=1.26
    - pandas >=2.2
    - pyarrow >=16
    - scipy >=1.12
    - charset-normalizer >=3.3
    - joblib >=1.4
    - psutil >=5.9
    - threadpoolctl >=3.2
    - tqdm >=4.66
    - typer >=0.20
    - matplotlib-base >=3.8
    - openpyxl >=3.1
    - pyreadstat >=1.2.7
    - rdata >=1.0
    - xlrd >=2.0.1
    - rpy2 >=3.5.11,<3.7
    - r-base >=4.3
    - r-refund >=0.1_37
    - r-mgcv >=1.9
    - r-nlme
    - r-lme4

tests:
  - script:
      - pyldfr doctor --require r --require refund

about:
  summary: Longitudinal dynamic functional regression, validated against R
  license: MIT
  license_file: LICENSE
