"""Plausible true responses, drawn from the posterior over the permutations of each block."""
