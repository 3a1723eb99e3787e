"""A book before any model: experience by column, associations, and large losses."""
