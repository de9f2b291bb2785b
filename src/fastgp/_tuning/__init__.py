"""Hyperparameter tuning: the objectives, the space that is searched, and the search."""
