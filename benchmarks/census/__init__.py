"""What a program would make a GPU do, counted without one."""
