"""From users' files and tables to checked, sorted readings."""
