"""The exhibits of a rate filing: what was given, a section for each subject, and the workbook."""
