"""FPCA result -> design. Each model is a list of terms, and nothing more."""
