"""A controller: a policy, a safeguard and a memory."""
