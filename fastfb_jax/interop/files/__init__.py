"""Problems from MPS, QPS and LP files."""
