"""From a call and its rows to a model. One file for each thing that can be estimated."""
