"""The problem types, their checks and their scaling."""
