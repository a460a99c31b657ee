"""Step 2: design -> mixed-model fit, by nlme, mgcv or numpy. Nothing here knows of curves."""
