"""A fitted model as text, HTML, a file, or an R script."""
