"""The door: what users pass is parsed, labelled and checked here, once."""
