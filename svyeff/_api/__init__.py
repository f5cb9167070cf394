"""The public verbs: they check arguments and assemble the parts."""
