"""Models and plans as versioned JSON, and the schema that fixes what is saved."""
