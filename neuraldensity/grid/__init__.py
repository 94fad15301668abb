"""The reference solver: the paper's algorithms on a grid."""
