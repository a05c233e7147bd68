"""The output folder. Results are written atomically as Parquet chunks, and are checked when a run resumes."""
