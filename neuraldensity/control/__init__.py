"""Everything a deployed controller needs, and nothing that training needs."""
