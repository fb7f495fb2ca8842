"""What the loop carries from pass to pass, and what one pass finds at its point."""
