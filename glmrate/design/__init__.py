"""Internal: tables and formulas in, frozen encoded terms out."""
