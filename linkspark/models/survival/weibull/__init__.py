"""Weibull regression."""
