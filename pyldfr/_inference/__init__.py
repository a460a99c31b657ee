"""Tests and intervals. docs/inference.md has the method.

A row of output comes from one model. A published fit's errors come from a bootstrap of both its steps, and
any other fit's from its own linearisation.

    bootstrap       a published fit's errors
    reference       any other fit's, from what a fitted or loaded model holds
    linearised      that fit as a linear function of its errors
    sandwich        those errors, gathered by subjects or by blocks of time
    hypotheses      each null model, and the columns to test against it
    score_test      the test, by flipping the signs of whole clusters
    effects         gamma, beta, alpha and the effect of a change, as linear functions of the coefficients
    nonlinear       the part of that effect which depends on the curve that is changed
    exposure        the exposure-response curve
    cautions        what an effect's reader must be told
"""
