"""Reading a real survey: its sample, weights and design, or its direct estimates by area."""
