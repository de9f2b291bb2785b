"""What `fastgp.compress` gains, on the public data and on a trained plant."""
