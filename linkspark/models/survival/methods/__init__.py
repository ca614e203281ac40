"""How survival models are fitted."""
