"""A plan as a workbook with a calculator."""
