"""The forms in which a question can be restated, each with the parts that methods work on."""
