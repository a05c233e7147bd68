"""What the numbers come to, in sentences."""
