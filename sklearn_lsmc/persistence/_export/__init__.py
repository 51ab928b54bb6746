"""Export a proxy as source code or a workbook, by flattening its formula into scalar steps."""
