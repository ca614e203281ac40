"""Families, links, and the way from a formula to a design matrix."""
