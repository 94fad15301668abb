"""What a user writes down, and `System`, which fills in what they left out."""
