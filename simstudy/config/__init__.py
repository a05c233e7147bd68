"""Reading a study's YAML config into frozen, validated objects."""
