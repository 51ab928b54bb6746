"""Storing a study in a file or a pickle, and reading every earlier format."""
