"""What `trace` records."""
