"""Live sources. `_receiving` commits a broker's messages, and `_assembling` makes uploads of them."""
