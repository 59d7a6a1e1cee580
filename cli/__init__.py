"""The command line: one thin module for each command, named after it.

`main` lists the commands, and imports a module only when its command is run, so that `heatclamp --help` is quick.
A command's function declares its flags, calls the other folders and prints the result. Its docstring is its help.
`common`, `parsers`, `recordings`, `log_flags` and `fleet_sources` hold the options and steps that commands share.

Imports stand at the top of each module. Only a library that is optional, or slow to load and not needed on a command's
usual path, is imported inside a function.
"""

# polars warns with these words just before it would crash. `main` makes that an error, and `errors` explains it.
OLD_PROCESSOR_WARNING = "Missing required CPU features"
