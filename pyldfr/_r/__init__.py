"""The bridge to R, and the only importer of rpy2. Only numbers, arrays and fixed words cross it.

The R code is in r_scripts/. A fit calls it from `_fpca/refund.py`, `_mixed/nlme.py` and `_mixed/mgcv.py`.

Modules
    backends        whether a step runs in R or in numpy, and the record of what ran
    session         the embedded R, whose `call` runs a function of r_scripts/
    installation    what is installed, and the remedy for what is not
    rscript         R as a child process
"""
