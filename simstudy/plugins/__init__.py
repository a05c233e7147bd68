"""Declaring, listing, checking and binding methods. Built-in estimators and plugins come in by this one door."""
