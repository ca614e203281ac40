"""Tables of a linked response: its cells, their unmixed estimates, and what may be published of them."""
