"""Answering questions about a study: its figures, its allocation and its report."""
