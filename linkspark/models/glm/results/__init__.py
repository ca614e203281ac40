"""What a GLM's result gives beyond any model's."""
