"""Ways to better choices that prove nothing."""
