"""Numerical tools that know nothing of visits or models."""
