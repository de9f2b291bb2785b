"""The kernel expansion that every fit ends as, and what is derived from it."""
