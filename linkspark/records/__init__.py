"""Which links look wrong, and how to repair them."""
