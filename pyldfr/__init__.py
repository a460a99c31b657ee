"""Longitudinal dynamic functional regression."""
