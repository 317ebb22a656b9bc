"""Signatures from images: finding and decoding the files, and running an encoder over them."""
