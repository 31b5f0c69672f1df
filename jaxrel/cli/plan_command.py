"""The command for planning inspections."""

COMMANDS: tuple = ()
