"""The stages of `charge_drift`: blocks, the pack's own curve, each cell's daily level, and the trends in those."""
