"""Tells samples that are no measurements from what a plant really does."""
