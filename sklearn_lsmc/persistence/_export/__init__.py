"""Export a proxy as source code or a workbook."""
