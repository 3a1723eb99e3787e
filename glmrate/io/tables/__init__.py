"""Reading and writing tables: delimited text, workbooks, Parquet, SAS and Stata."""
