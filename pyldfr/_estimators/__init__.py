"""The public classes. They hold the arguments, and call the layers in order.

regression      `fit`, and all else that the regressions share. Start here
ldfr, rivals    each regression's own design
fpca            step 1 on its own
steps           the parts of a fit
base, scikit    scikit-learn's conventions, and saving
loading         any estimator from a file
"""
