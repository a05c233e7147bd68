"""The output folder: Parquet chunks written atomically, checked on opening, and resumed."""
