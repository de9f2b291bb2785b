"""Errors, validation, threads, progress and files."""
