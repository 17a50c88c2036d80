"""From findings to the cases that people work on, and to the messages that reach them."""
