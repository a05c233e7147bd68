"""The bridge to R, which runs estimators that are written in R.

Each worker keeps one R process running. Data is sent to it as data, and is never turned into R code.
"""
