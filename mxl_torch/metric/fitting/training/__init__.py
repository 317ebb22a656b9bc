"""Runs of MXL on minibatches, and the checkpoint that saves them."""
