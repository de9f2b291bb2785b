"""Chooses a structure and a training for a record."""
