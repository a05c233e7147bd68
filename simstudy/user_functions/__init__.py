"""The functions that users supply for the stages of a study, in Python or in R.

An estimator, a sample design, a population and a measure are all declared by a `file` and a `function`. This package
loads them, identifies their code for fingerprints, and makes them fit to be sent to the workers.
"""
