"""Shards of whole blocks, and the engines that sum kernels over them."""
