"""Reading a formula: its grammar, and what each kind of term asks for before it sees data."""
