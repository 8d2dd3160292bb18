"""Price files, and the returns that they give."""
