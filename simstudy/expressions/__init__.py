"""The expression language of `derive`, `keep`, `take_all`, recipes and `redraw`: its parser, compiler and functions."""
