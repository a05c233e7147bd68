"""Reading a real sample, its weights and its design; and what it cannot support."""
