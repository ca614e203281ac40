"""Solving estimating equations in shared passes, and their sandwich variances."""
