"""What is known of the mismatch rate, which method to trust, and how the answer moves with the rate."""
