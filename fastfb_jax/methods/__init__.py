"""One published recursion a file, over an abstract splitting."""
