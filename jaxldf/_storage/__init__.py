"""All that is written to files and read back. docs/file-formats.md describes them for users.

Every name in a file stands in a table of `format.Fields`, beside the attribute that it comes from.
A file of an earlier version passes through `migrations` first, so the readers know only the latest.
"""
