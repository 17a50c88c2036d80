"""The two CNNs: their inputs, their weights, and running them. Only `layers` and `inference` import torch."""
