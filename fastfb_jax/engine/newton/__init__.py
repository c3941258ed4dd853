"""The Newton phase, which finishes a solve once the iterates are close."""
