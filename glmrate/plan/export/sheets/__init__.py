"""A plan as sheets that people may edit, in a workbook or CSV files, and reading them back."""
