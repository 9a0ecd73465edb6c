"""Compiling, vector instructions, threads and memory: what the products run on."""
