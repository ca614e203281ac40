"""What a survival model stores, and what its result gives."""
