"""The public classes. They hold the arguments, and call the layers in order.

fitting         `fit`, and the checks. Start here
arguments       what the regressions take
inference       tests, effects and the export to R
predicting      predictions and bands
attributes      the estimates
regression      those five as one class
ldfr, rivals    each regression's own design
fpca            step 1 on its own
steps           the parts of a fit
base, scikit    scikit-learn's conventions, and saving
loading         any estimator from a file
internals       what other layers may ask of an estimator
"""
