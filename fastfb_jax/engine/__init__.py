"""The plan, the algorithms that it chooses from, and their common stopping rule and certificates."""
