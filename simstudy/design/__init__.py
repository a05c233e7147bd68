"""Allocation, and drawing or reading a sample."""
