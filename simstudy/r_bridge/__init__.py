"""The bridge to R, which runs the functions that users write in R.

Each worker keeps one R process for each script. Data is sent to it as data, and is never turned into R code.
"""
