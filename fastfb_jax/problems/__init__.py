"""The problem types, their checks, their standard form and their scaling."""
