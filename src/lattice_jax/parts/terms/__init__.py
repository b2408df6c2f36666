"""The terms of a part's energy. Each is a sum over members of one kind, with their history."""
