"""The interface through which methods are declared, found, configured and applied to a sample.

Built-in estimators and users' plugins use the same interface.
"""
