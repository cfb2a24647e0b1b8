"""Tikhonov's regularisation over the whole record, in dense algebra."""
