"""The functions that users call. Each checks its arguments, then calls the rooms below in order."""
