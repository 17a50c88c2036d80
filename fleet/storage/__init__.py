"""What is kept, as which bytes, under which locks, and for how long."""
