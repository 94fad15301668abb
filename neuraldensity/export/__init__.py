"""The whole controller as one file for another runtime, checked against Python before it is written."""
