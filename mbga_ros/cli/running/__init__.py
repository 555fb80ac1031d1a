"""The work of each command. It is imported only once the arguments have been parsed."""
