"""Link weights, as text and as a page, with how to use them in other software."""
