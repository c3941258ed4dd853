"""Bridges to other packages. Optional ones are imported here only, and only when used."""
