"""How a GLM is fitted."""
