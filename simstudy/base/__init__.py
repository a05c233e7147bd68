"""What every layer may use: arrays, limits, decoding, the terminal, and facts about the installation."""
