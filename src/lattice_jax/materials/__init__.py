"""What a material does: from its strain and its history to its energy and its new history."""
