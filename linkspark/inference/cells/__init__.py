"""Sums by cell under any correction, and the variances of very many figures that are made of them."""
