"""The papers' tables and figures under their own numbers, arranged from the general report's parts."""
