"""Choosing the few currents that are kept, and preparing a group of sheets with them."""
