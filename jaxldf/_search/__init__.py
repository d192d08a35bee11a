"""Finding the phases of a process at one ``s``, and a guide for each, with herds."""
