"""Speed and accuracy reports. Run them from the top of the checkout."""
