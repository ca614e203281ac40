"""Imputed copies of a file, and the pooling of fits to them."""
