"""The commands for many assets."""

COMMANDS: tuple = ()
