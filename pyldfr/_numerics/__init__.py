"""Numerical tools that know nothing of visits or models. Functions are on [0, 1].

Modules
    arrays       array types, and linear algebra over many small groups at once
    banded       band matrices and their Cholesky factors
    normal       the posterior of normal effects, and the critical value of a simultaneous band
    splines      B-spline bases, their penalties, and quadrature
    fourier      bases of cosines, and of a period's harmonics
    smoothing    penalised least squares with generalised cross-validation
    seasons      the trend and the cycles of a time series
    variogram    how far a function of time may move beyond its known range
    runtime      progress bars, and the number of threads
"""
