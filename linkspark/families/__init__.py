"""Distributions of the response, and their link functions."""
