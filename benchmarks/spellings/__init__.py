"""Everyday models, each written in several ways, which should have one answer and about one cost."""
