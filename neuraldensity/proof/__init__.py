"""Plans, and the checker that accepts them. docs/proof.md has the argument, and says which files it trusts."""
