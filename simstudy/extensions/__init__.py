"""Estimators that the papers leave for future work. Each uses the public interface alone, as a plugin would."""
