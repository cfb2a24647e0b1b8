"""Each kind of file as a table of text, so that one set of rules reads them all."""
