"""The experiments of scripts/benchmark.py."""
