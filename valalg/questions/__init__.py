"""What is asked of `optimize`, and the forms in which it can be restated."""
