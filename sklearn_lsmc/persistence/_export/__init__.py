"""A proxy as source code or as a workbook: its formula, flattened to steps on single numbers."""
