"""Reading and writing tables: delimited text, workbooks, Parquet, R, SAS, Stata and ARFF."""
