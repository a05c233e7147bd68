"""The command `paper`: the tables and figures of published studies, reproduced from the parts of the general report."""
