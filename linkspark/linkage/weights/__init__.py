"""Link weights: under them the linked file has the moments of a rightly linked one."""
