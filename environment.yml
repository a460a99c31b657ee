# From the root of a checkout: conda env create -f environment.yml
# conda-forge lacks some of refund's dependencies on ARM, and rpy2 on Windows. Delete that line there.
name: pyldfr
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - numpy>=1.26
  - pandas>=2.2
  - pyarrow>=16
  - scipy>=1.12
  - charset-normalizer>=3.3
  - joblib>=1.4
  - psutil>=5.9
  - threadpoolctl>=3.2
  - tqdm>=4.66
  - typer>=0.20
  - matplotlib-base>=3.8
  - openpyxl>=3.1
  - pyreadstat>=1.2.7
  - rdata>=1.0
  - xlrd>=2.0.1
  - rpy2>=3.5.11,<3.7
  - r-base>=4.3
  - r-refund>=0.1_37
  - r-mgcv>=1.9 # refund needs it, and its own recipe does not say so
  - r-nlme
  - r-lme4
  - pip
  - pip:
      - .
