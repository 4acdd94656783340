"""The table of methods, `auto` and `solve`. The command line reads the table, so nothing loads here."""
