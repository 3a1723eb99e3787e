"""A plan in other formats, a folder for each, and the formula translation that they share."""
