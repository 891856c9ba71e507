"""Tools that work on any pair of a function and a model."""
