"""Mixed-model fit -> predictions, bands and estimated functions, in numpy alone."""
