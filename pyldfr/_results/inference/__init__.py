"""Effects with their standard errors, and tests. docs/inference.md has the method.

Notation
    An estimand is a linear function of the coefficients, which any fit of the same model can evaluate. A
    source of uncertainty gives its errors, and ../intervals.py turns those into limits. A row of output comes
    from one model.

Modules
    effects       the estimands: gamma, beta, alpha and the effect of a change in the curve
    exposure      the exposure-response curve
    bootstrap     the published method's errors, from resamples of both steps
    sandwich      the other methods' errors, which are robust within clusters
    widening      what an adaptive effect's interval holds beyond those errors
    hypotheses    each null model and its alternatives, and the score test
    cautions      what an effect's reader must be told
"""
