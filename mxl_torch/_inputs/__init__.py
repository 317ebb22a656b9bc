"""What callers give, checked and converted once, where it enters the package."""
