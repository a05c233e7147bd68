"""Reading data files into tables, whose columns can be requested as numbers or as codes."""
