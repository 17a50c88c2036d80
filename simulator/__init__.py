"""One battery model for demos, training and studies. It may import `diagnostics`, never the reverse."""
