"""Whether a model fits. Each check gives a value and, if it fails, advice.

Modules
    residuals          the residuals, and what they would look like if the model were right
    residual_checks    outliers, serial correlation, dispersion, unequal variance and shared occasions
    remedies           the advice for each of those
    assumptions        that only the trajectory acts (published), and that its effect is linear (adaptive)
    curves_help        the comparison with the same model without curves
"""
