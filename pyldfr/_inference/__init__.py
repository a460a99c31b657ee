"""Tests and intervals that allow for step 1. docs/inference.md has the method.

An adaptive fit answers for itself. A published fit takes its scores as known, and so its questions are put
to the adaptive model of the same visits.

    reference       the model that answers, from what any fitted or loaded model holds
    linearised      a fit as a linear function of its errors
    views           those errors, gathered by subjects or by stretches of time
    hypotheses      each null model, and the columns to test against it
    score_test      the test, by flipping the signs of whole subjects or stretches
    intervals       for linear functions of the coefficients
    effects         gamma, beta, alpha and the effect of a change, as such functions
    nonlinear       the part of that effect which depends on the curve that is changed
    cautions        what an effect's reader must be told
"""
