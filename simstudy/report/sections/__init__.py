"""Groups of tables, charts and sentences on one topic."""
