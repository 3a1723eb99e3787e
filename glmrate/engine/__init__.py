"""The numerical methods. They know arrays, not tables, and write no messages for users."""
